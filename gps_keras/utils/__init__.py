"""Small helpers for any folder."""

VERSION = "0.2.0"
