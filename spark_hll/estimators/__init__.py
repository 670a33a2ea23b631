"""The mathematics: sizes, overlaps and their intervals, for a batch of sketches at a time.

Results are unrounded, and each depends only on its own sketches. docs/estimators.md explains the
methods.
"""

from spark_hll.estimators.any_sets.frequency import frequency
from spark_hll.estimators.any_sets.segments import funnel, intersection, segment
from spark_hll.estimators.joint.change import CHANGE_FIELDS, change
from spark_hll.estimators.joint.growth_accounting import GROWTH_FIELDS, growth, new_cohort_retention
from spark_hll.estimators.joint.many_sets import venn
from spark_hll.estimators.joint.two_sets import joint_estimate, joint_pairs
from spark_hll.estimators.lsh import equal_register_bounds
from spark_hll.estimators.options import (
    JOINT_FIELDS,
    JOINT_METHODS,
    SINGLE_METHODS,
    check_confidence,
    check_method,
    check_sampled_set_count,
    check_set_count,
    with_ends,
)
from spark_hll.estimators.set_expressions import Segment
from spark_hll.estimators.single.estimate import bounds, estimate, estimate_with_bounds
