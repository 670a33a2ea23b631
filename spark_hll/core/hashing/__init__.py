"""From keys of any type to their hashes."""
