"""The size of one set."""
