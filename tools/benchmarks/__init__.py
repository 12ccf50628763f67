"""The processes that tools/benchmark.py starts."""
