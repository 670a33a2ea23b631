# Databricks notebook source
# MAGIC %md
# MAGIC # Distinct users and audience overlaps
# MAGIC Scan the events once, keep a small table of sketches, and answer every question from that.
# MAGIC This notebook makes its own events and writes nothing.
# MAGIC
# MAGIC Build the wheel with `pip wheel --no-deps .`, upload it, and put its path in the next cell.

# COMMAND ----------

# MAGIC %pip install /Volumes/main/default/wheels/spark_hll-0.1.0-py3-none-any.whl

# COMMAND ----------

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H

# On Databricks, this is the session that the notebook already has.
spark = SparkSession.builder.getOrCreate()
hll.register(spark)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Events
# MAGIC Four weeks of visits. Each channel draws on its own range of users, and the ranges overlap.
# MAGIC Put `spark.table("your.events")` here.

# COMMAND ----------

events = spark.range(300_000).selectExpr(
    "date_add(DATE '2024-01-01', CAST(id % 28 AS int)) AS day",
    "element_at(array('web', 'app', 'mail'), CAST(id % 3 AS int) + 1) AS channel",
    "id % 3 * 10000 + pmod(xxhash64(id), 30000) AS user_id",
)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Sketch once
# MAGIC With real events, store the result: `daily.write.saveAsTable("daily_sketches")`.

# COMMAND ----------

daily = hll.sketch(events, "user_id", by=["day", "channel"])
daily.createOrReplaceTempView("daily_sketches")

# COMMAND ----------

# MAGIC %md
# MAGIC ## Users of each channel, in SQL

# COMMAND ----------

users = spark.sql("""
    SELECT channel, hll_estimate(sketch) AS users, hll_bounds(sketch) AS bounds
    FROM (SELECT channel, hll_merge_agg(sketch) AS sketch FROM daily_sketches GROUP BY channel)
""")
users.show()

# COMMAND ----------

# MAGIC %md
# MAGIC ## Users that two channels share

# COMMAND ----------

shared = hll.overlap(daily, "channel")
shared.select("a", "b", "intersection", "intersection_lower", "intersection_upper").show()

# COMMAND ----------

# MAGIC %md
# MAGIC ## Weekly active users, for every day

# COMMAND ----------

weekly = hll.rolling(daily, "day", days=7).select("day", H.estimate("sketch").alias("users"))
weekly.orderBy(F.desc("day")).show(7)

# COMMAND ----------

# MAGIC %md
# MAGIC ## New, retained, returned and churned users, week by week
# MAGIC The exact number of new users needs every user's first week, and so the events themselves.

# COMMAND ----------

first_weeks = events.groupBy("user_id").agg(F.trunc(F.min("day"), "week").alias("day"))
exact = first_weeks.groupBy("day").agg(F.count("*").alias("exactly_new"))
growth = hll.growth(daily, "day", unit="week").join(exact, "day")
growth.orderBy("day").select(
    "day",
    "active",
    "retained",
    "returned",
    "churned",
    "new",
    "new_lower",
    "new_upper",
    "exactly_new",
).show()
