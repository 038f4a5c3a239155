"""Each row's chance of being complete: constant, known or fitted. Start with `choice.py`."""
