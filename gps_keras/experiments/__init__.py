"""The researcher's entrance: runs, sweeps of runs, and their reports."""
