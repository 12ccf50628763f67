"""Online class-incremental learning on a small memory."""

__version__ = "0.1.0"
