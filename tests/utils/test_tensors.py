import tensorflow as tf

from gps_keras.utils.tensors import without_autotune


def test_autotuning_is_turned_off_unless_the_owner_chose():
    dataset, options = tf.data.Dataset.range(3), tf.data.Options()
    options.autotune.enabled = True
    assert without_autotune(dataset).options().autotune.enabled is False
    assert without_autotune(dataset.with_options(options)).options().autotune.enabled is True
