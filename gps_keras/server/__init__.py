"""The HTTP server and its page: a thin layer on `ImageClassifier`."""
