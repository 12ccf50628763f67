"""Decoding a source once, into rows of pixels on disk."""
