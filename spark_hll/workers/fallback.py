"""The signal that a read must fall back to Spark."""


class NeedsSpark(ValueError):
    """Only Spark's reader is known to give Spark's answer here. The message is the reason."""
