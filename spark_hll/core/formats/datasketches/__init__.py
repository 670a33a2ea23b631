"""DataSketches' HLL, which is Spark's and ours: every form is read, and one is written."""

from spark_hll.core.formats.datasketches.headers import read_headers
from spark_hll.core.formats.datasketches.layout import FIRST_BYTES, SECOND_BYTES
from spark_hll.core.formats.datasketches.reader import read
from spark_hll.core.formats.datasketches.writer import write
from spark_hll.core.schemes import Scheme

SCHEME = Scheme
PRECISION_MASK = None
