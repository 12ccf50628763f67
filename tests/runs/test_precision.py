import dataclasses

import keras
import numpy as np
import pytest
import tensorflow as tf

import gps_keras
from gps_keras import InputError
from gps_keras.runs import building
from gps_keras.runs.config import RunConfig
from gps_keras.runs.plan import make_plan
from gps_keras.runs.run import run
from tests.helpers import patterned


@pytest.mark.parametrize("precision", ["mixed_float16", "mixed_bfloat16"])
def test_a_mixed_step_is_close_to_the_float32_one(precision, photos):
    """MIR's trial step would go astray if it used the gradient of the scaled loss."""
    steps, labels = [], np.array([0, 1, 2, 3, 0, 1])
    for each in ("float32", precision):
        config = RunConfig(str(photos), method="mir", replay_batch_size=2, precision=each)
        learner = building.build_learner(make_plan(config))
        learner.run_eagerly = True
        learner.memory.add(patterned(labels[:5], seed=1), labels[:5])
        before = learner.head.kernel.numpy()
        learner.train_on_batch(patterned(labels), labels)
        steps.append(learner.head.kernel.numpy() - before)
    assert learner.encoder.layers[0].compute_dtype == precision.removeprefix("mixed_")
    assert 0 < np.linalg.norm(steps[1] - steps[0]) < 0.05 * np.linalg.norm(steps[0])
    assert keras.config.dtype_policy().name == "float32"


def test_a_mixed_run_continues_in_its_precision(photos, tmp_path):
    first = RunConfig(str(photos), tasks=1, precision="mixed_float16", output_dir=str(tmp_path))
    assert run(first)["average_end_accuracy"] > 0.5
    later = RunConfig(str(photos), continue_from=str(tmp_path))
    learner = building.build_learner(make_plan(later))
    assert isinstance(learner.optimizer.inner_optimizer, keras.optimizers.SGD)
    assert learner.optimizer.iterations.numpy() > 0
    with pytest.raises(InputError, match="Leave --precision out"):
        make_plan(dataclasses.replace(later, precision="float32"))


def test_the_resnet_trains_in_16_bits_and_infers_in_32():
    images = tf.constant(patterned([0, 1, 2]) / 255, tf.float32)
    exact = gps_keras.reduced_resnet18((8, 8, 3), stages=True)
    with building._dtype_policy("mixed_bfloat16"):
        mixed = gps_keras.reduced_resnet18((8, 8, 3), stages=True)
    np.testing.assert_array_equal(mixed(images)[-1], exact(images)[-1])
    assert mixed(images, training=True)[-1].dtype == tf.bfloat16
