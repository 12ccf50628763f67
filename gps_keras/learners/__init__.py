"""The base model, the paper's method and ours. `registry` imports no TensorFlow."""
