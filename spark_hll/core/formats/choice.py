"""From the arguments `format` and `precision` to a scheme."""

from numbers import Integral

from spark_hll.core.formats.registry import FORMATS
from spark_hll.core.registers import MAX_STORED_PRECISION, USUAL_PRECISION, check_precision
from spark_hll.core.schemes import Scheme


def chosen_scheme(name: str, precision: int, highest_of_ours: int = MAX_STORED_PRECISION) -> Scheme:
    """The scheme of a new sketch. A precision that was not given is the format's own default."""
    if not isinstance(name, str) or name not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, not {name!r}")
    kind = FORMATS[name].SCHEME
    usual = kind.usual(kind.default_precision)
    return (
        usual
        if precision is USUAL_PRECISION
        else kind.usual(_checked(usual, precision, highest_of_ours))
    )


def at_precision(
    scheme: Scheme, precision: int, highest_of_ours: int = MAX_STORED_PRECISION
) -> Scheme:
    """The scheme that a sketch is downsized to, if its format has that precision."""
    return scheme.at(_checked(scheme, precision, highest_of_ours))


def _checked(scheme: Scheme, precision: int, highest_of_ours: int) -> int:
    if not scheme.is_foreign:
        return check_precision(precision, highest_of_ours)
    lowest, highest = scheme.precisions[0], scheme.precisions[-1]
    if not isinstance(precision, Integral) or not lowest <= precision <= highest:
        allowed = f"an integer from {lowest} to {highest}" if lowest < highest else lowest
        raise ValueError(
            f"the precision of a {scheme.name} sketch must be {allowed}, not {precision!r}"
        )
    return int(precision)
