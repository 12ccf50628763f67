"""Small helpers for any folder."""

VERSION = "0.1.0"
