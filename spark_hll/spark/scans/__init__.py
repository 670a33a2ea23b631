"""From a DataFrame or a path to a plain description of what to read."""
