"""`ImageClassifier`: a model that is taught for months, how it changes, and its folder.

A frozen model is changed and asked in NumPy and LiteRT, without TensorFlow.
"""
