"""From the caller's frames and options to checked arrays."""
