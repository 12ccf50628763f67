"""Keras models that learn from a stream, one file a way of learning."""
