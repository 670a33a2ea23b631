"""Paths, file systems, listing and locks."""
