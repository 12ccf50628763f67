"""The ResNet's faster training pass for a CPU."""
