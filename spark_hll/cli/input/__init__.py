"""CSV and JSON as people save them.

Spark's own readers turn bytes that they cannot decode into U+FFFD, which makes different ids
equal, and they match CSV columns by position. These read each file on its own terms, or refuse it.
"""
