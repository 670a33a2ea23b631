"""Describe a scan from the physical plan of a DataFrame, for `direct=True`."""
