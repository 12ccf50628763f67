import numpy as np
import tensorflow as tf

from gps_keras.core.draws import Draws


def test_repeat_draws_what_a_python_loop_would_and_traces_once():
    total, traces = tf.Variable(np.zeros(4, np.int64)), []

    def action(draws):
        traces.append(None)
        total.assign(3 * total + draws.integers([4], 1000) - draws.integers([4], 1000))

    @tf.function(autograph=False)
    def repeated():
        draws = Draws(5, 7)
        draws.repeat(3, action)
        return draws.integers([4], 1000)

    following, found = repeated(), total.numpy()
    assert len(traces) == 1
    total.assign([0] * 4)
    draws = Draws(5, 7)
    for _ in range(3):
        action(draws)
    np.testing.assert_array_equal(found, total)
    np.testing.assert_array_equal(following, draws.integers([4], 1000))
