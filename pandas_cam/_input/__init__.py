"""From the caller's frames to checked arrays. Start with ``inputs.py``, and then ``reader.py``."""
