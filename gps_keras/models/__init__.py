"""A model that is taught for months: what it holds, how it changes, and its folder.

A frozen model is changed and asked in NumPy, so TensorFlow is imported only where it is needed.
"""
