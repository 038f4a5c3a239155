"""What the observed values of a row say about its missing ones. Start with `conditional.py`."""
