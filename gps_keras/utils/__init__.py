"""Small helpers for any folder."""

VERSION = "0.3.0"
