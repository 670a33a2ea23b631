"""The methods and fields that callers choose from, and the checks of their arguments."""

from collections.abc import Iterable, Sequence
from numbers import Real

from spark_hll.core.sketches import Sketches

SINGLE_METHODS = ("improved", "ml", "raw", "original", "linear")
JOINT_METHODS = ("ml", "inclusion_exclusion")
POINT_FIELDS = ("only_a", "only_b", "intersection", "union", "jaccard")
ENDS = ("_lower", "_upper")
JOINT_FIELDS = (*POINT_FIELDS, *(name + end for name in POINT_FIELDS for end in ENDS))
# For the joint likelihood, and for the sample of the union.
MAX_SETS, MAX_SAMPLED_SETS = 5, 400


def with_ends(names: Iterable[str]) -> list[str]:
    """Each name, followed by those of the ends of its interval."""
    return [name + end for name in names for end in ("", *ENDS)]


def check_method(method: str, known: Sequence[str]) -> str:
    """Return the method, or raise an error that lists the known ones."""
    if not isinstance(method, str) or method not in known:
        raise ValueError(f"unknown method {method!r}; use one of {', '.join(map(repr, known))}")
    return method


def check_confidence(confidence: float) -> float:
    """Return the confidence as a float, or raise if it is not between 0 and 1."""
    if not isinstance(confidence, Real) or not 0 < float(confidence) < 1:
        raise ValueError(
            f"confidence must be a number above 0 and below 1, not {confidence!r}; "
            "for a 95% interval, pass 0.95"
        )
    return float(confidence)


def check_set_count(count: int) -> None:
    """Refuse a number of sets whose Venn regions cannot be estimated."""
    if count < 1:
        raise ValueError("at least one set is needed")
    if count > MAX_SETS:
        raise ValueError(
            f"at most {MAX_SETS} sets can be estimated together, not {count}: each set doubles "
            f"the Venn regions, and beyond {2**MAX_SETS - 1} the registers say too little about "
            "each; merge some of the sets, or leave some out"
        )


def check_sampled_set_count(count: int) -> None:
    """Refuse more sets than a worker should hold at once."""
    if count > MAX_SAMPLED_SETS:
        raise ValueError(
            f"at most {MAX_SAMPLED_SETS} sets can be compared at once, and there are {count:,} or "
            "more; filter them, or merge some under a coarser label, such as weeks for days"
        )


def check_comparable(sets: Sequence[Sketches]) -> None:
    """Refuse batches that differ in p or q."""
    shapes = sorted({(batch.precision, batch.q) for batch in sets})
    if len(shapes) > 1:
        raise ValueError(f"sketches must share one (p, q), not {shapes}; downsize them first")


def check_aligned(sets: Sequence[Sketches]) -> None:
    """Refuse batches that cannot be compared row by row."""
    check_comparable(sets)
    lengths = [len(batch) for batch in sets]
    if len(set(lengths)) > 1:
        raise ValueError(f"batches must be equally long, not {lengths}")
