"""Compare text that holds numbers as numbers.

Spark would compare two text columns as text, and cast text to the type of a whole number beside it.
"""

from collections.abc import Collection
from functools import partial

from spark_hll.cli.input.where.comparisons import Comparison, Operand
from spark_hll.cli.input.where.operands import Operands
from spark_hll.cli.input.where.tokens import joined

_EQUALITIES = ("=", "==", "!=", "<>", "<=>", "IN")
_WHOLE, _NUMBER = "^ *[+-]?[0-9]+ *$", "^ *[+-]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][+-]?[0-9]+)? *$"
# Without leading zeros or an exponent, which would make different codes equal.
_AMOUNT = "^-?(0|[1-9][0-9]{0,19})([.][0-9]{1,18})?$"


def as_numbers(comparison: Comparison, operands: Operands, untyped: Collection[str]) -> str | None:
    """None if the comparison stays as it is."""
    kinds = set(map(operands.kind, comparison.operands)) - {"null"}
    if "number" in kinds and kinds <= {"number", "text"}:
        return _beside_a_number(comparison, operands)
    columns = [joined(operand).strip(" `").casefold() for operand in comparison.operands]
    is_typed = any(name in operands.text_columns and name not in untyped for name in columns)
    if kinds == {"text"} and untyped and not is_typed:
        return _as_numbers_if_all_are(comparison)
    return None


def _beside_a_number(comparison: Comparison, operands: Operands) -> str | None:
    """Whole numbers are compared as bigint, because a double would round a long id."""
    texts: dict[str, None] = {}

    def cast(dtype: str, operand: Operand) -> str:
        def as_number(text: str) -> str:
            texts[text] = None
            number = f" CAST({text} AS {dtype})"
            # NaN is how numpy writes a missing value. Spark ranks it above every number.
            return f" nanvl({number}, NULL)" if dtype == "double" else number

        converted = operands.with_numbers(operand, as_number)
        is_still_text = operands.kind(operand) == "text" and converted == joined(operand)
        return as_number(converted) if is_still_text else converted

    whole, any_number = (comparison.sql(partial(cast, dtype)) for dtype in ("bigint", "double"))
    tests = [
        f"coalesce(({text}) RLIKE '{_WHOLE}' AND try_cast({text} AS bigint) IS NOT NULL, true)"
        for text in texts
    ]
    if not tests:
        return None
    if all(len(operand) == 1 and not operand[0].inner for operand in comparison.operands):
        # A double holds 15 digits, and this test is much quicker than the others.
        tests.insert(0, f"({' OR '.join(f'length({text}) > 15' for text in texts)})")
    return f"IF({' AND '.join(tests)}, {whole}, {any_number})"


def _as_numbers_if_all_are(comparison: Comparison) -> str:
    if comparison.operator in _EQUALITIES:
        types = {_AMOUNT: "decimal(38, 18)"}
    else:
        types = {_WHOLE.replace("]+", "]{1,38}"): "decimal(38, 0)", _NUMBER: "double"}
    cases = []
    for pattern, dtype in types.items():
        tests = [f"({joined(operand)}) RLIKE '{pattern}'" for operand in comparison.operands]
        as_numbers = comparison.sql(partial(_cast, dtype))
        cases.append(f"WHEN {' AND '.join(tests)} THEN {as_numbers}")
    return f"CASE {' '.join(cases)} ELSE {comparison.sql()} END"


def _cast(dtype: str, operand: Operand) -> str:
    return f"CAST({joined(operand)} AS {dtype})"
