"""Kernel smoothing machinery behind ``density`` and ``regress``."""
