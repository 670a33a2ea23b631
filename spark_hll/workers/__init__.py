"""What runs inside a task: Arrow in, Arrow out, and no pyspark."""
