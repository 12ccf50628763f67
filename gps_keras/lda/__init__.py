"""Streaming linear discriminant analysis: `slda`, `slda_plus`, and the one solver."""
