"""Exports that classify without this package."""
