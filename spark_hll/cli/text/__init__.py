"""CSV and JSON as people save them."""
