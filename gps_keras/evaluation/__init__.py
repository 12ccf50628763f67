"""Measuring what a learner knows after each task."""
