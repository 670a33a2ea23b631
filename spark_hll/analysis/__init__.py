"""Questions that a table of sketches answers in one call."""

from spark_hll.analysis.accounting import growth
from spark_hll.analysis.cohorts import retention
from spark_hll.analysis.pairs import overlap
from spark_hll.analysis.regions import venn
from spark_hll.analysis.similarity import similarity_join
from spark_hll.analysis.windows import cumulative, rolling

__all__ = ["cumulative", "growth", "overlap", "retention", "rolling", "similarity_join", "venn"]
