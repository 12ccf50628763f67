"""Which formulation of a layer suits this machine."""

import tensorflow as tf


def suits_cpu_kernels(inputs: tf.Tensor) -> bool:
    """Whether to use the forms tuned for a CPU. On a GPU, cuDNN and XLA choose for themselves."""
    return (
        inputs.dtype == tf.float32
        and inputs.shape[1:].is_fully_defined()
        and not tf.config.get_visible_devices("GPU")
    )
