"""Backbones, losses, augmentation and classifiers."""

NEVER = -1e9
"""The score of a class that cannot be predicted. It is finite so that JSON can carry it."""
