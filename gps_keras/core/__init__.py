"""What all methods stand on: the base learners, codecs, read-outs, draws and measures."""
