"""The bytes of each system. Only here are offsets known."""
