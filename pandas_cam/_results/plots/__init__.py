"""Pictures of results. Labels are always text, never mathtext."""
