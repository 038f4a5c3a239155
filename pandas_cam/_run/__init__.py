"""Carry a call through its cells, and join what comes back."""
