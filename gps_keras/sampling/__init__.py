"""Grid-based Patch Sampling: the functions, the layer and the `tf.data` transform."""
