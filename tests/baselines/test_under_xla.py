import numpy as np
import pytest
import tensorflow as tf

from gps_keras.core.recipe import Recipe
from gps_keras.methods.table import METHODS, sgd
from gps_keras.methods.tuning import with_hyperparameters
from tests.helpers import QUICK, SHAPE, compiled, patterned, use_small_encoders

pytestmark = [pytest.mark.slow, pytest.mark.optimised_graphs]

TASKS = [
    [[0, 0, 1, 0], [1, 0, 1, 1], [0, 1, 0, 1], [1, 1, 0, 0]],
    [[2, 2, 3, 3], [2, 2, 2, 3], [3, 3, 2, 3], [2, 3, 2, 3]],
]


@pytest.mark.parametrize(
    "name",
    sorted(set(METHODS) - {"slda", "slda_plus", "gps", "gps_plus", "scr", "iid", "er", "pcr"}),
)
def test_xla_gives_the_graphs_weights_from_one_program(name, monkeypatch):
    """The XLA step carries padding rows, and the graph step has none."""
    use_small_encoders(monkeypatch)
    method = METHODS[name]
    recipe = Recipe(SHAPE, 4, 3 if method.shrinks else 7, 1 + method.shrinks, 5, 0, candidates=6)
    padded, plain = (
        compiled(with_hyperparameters(method.build(recipe), sgd(1.0), QUICK.get(name, {}))[0], xla)
        for xla in (True, False)
    )
    assert padded.jit_compile
    padded.optimizer.build(padded.trainable_variables)
    step = tf.function(padded.train_step, jit_compile=True, autograph=False)
    example = tf.constant(patterned([0] * 4)), tf.zeros([4], tf.int64)
    program = step.experimental_get_compiler_ir(example)()
    untrained = plain.encoder.get_weights()
    for task in TASKS:
        for seed, labels in enumerate(task):
            batch = tf.constant(patterned(labels, seed=seed)), tf.constant(labels, tf.int64)
            step(batch)
            plain.train_on_batch(*batch)
        padded.end_task()
        plain.end_task()
    for ours, theirs in zip(padded.weights, plain.weights, strict=True):
        # A summary's pixel may round the other way.
        tolerance = 1 if ours.dtype == "uint8" and name == "ssd" else 2e-3
        np.testing.assert_allclose(
            ours.numpy() * 1.0, theirs.numpy(), 1e-3, tolerance, err_msg=ours.path
        )
    assert not any(map(np.array_equal, untrained, plain.encoder.get_weights()))
    assert step.experimental_get_compiler_ir(example)() == program
