"""Where a time column was cut to a date, keep its time of day for the tests that need it."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby

from spark_hll.cli.errors import CommandError
from spark_hll.cli.input.where.comparisons import LETTERS, Comparison
from spark_hll.cli.input.where.operands import Operands
from spark_hll.cli.input.where.tokens import Token, is_column, joined

_NEED_THE_TIME_OF_DAY = re.compile(
    r"hour|minute|second|extract|date_?part|date_format|date_trunc|to_(var)?char|\w*timestamp\w*"
    r"|unix_(seconds|millis|micros)|convert_timezone|timediff"
)
_HAS_TIME_OF_DAY = "[0-9][ T]+[0-9]"
_AFTER_MIDNIGHT = re.compile(r"-\d\d?[ T]+[0:.]*[1-9]")
# A literal such as '%15:00%', unless it is there to be appended; or a substring past the date.
_CLOCK_AS_TEXT = re.compile(
    r"""(?i)(^| )r?['"](?![ T]\d)[^'"]*(\d:|:\d)|substr(ing)? [^'"]*? 1[1-9]\b"""
)
_ENDS_A_TEST = ("and", "or", "when", "then", "else", ",")


class ExactTimes:
    """For each column that was cut, `exact_times` names one that still has the time of day."""

    def __init__(self, operands: Operands, exact_times: Mapping[str, str]) -> None:
        self._operands, self._exact_times = operands, exact_times

    def in_comparison(self, comparison: Comparison) -> str | None:
        """Use the exact time if an operand has a time of day."""
        exact = comparison.sql(lambda operand: joined(self._with_exact_time(operand)))
        if exact == comparison.sql():
            if _AFTER_MIDNIGHT.search(exact) and {"date", "string"} == set(
                map(self._operands.kind, comparison.operands)
            ):
                warnings.warn(f"--where compares only the days in {exact}.", stacklevel=1)
            return None
        kinds = list(map(self._operands.kind, comparison.operands))
        if "timestamp" in kinds:
            return exact
        tests = [
            f"({joined(operand)}) RLIKE '{_HAS_TIME_OF_DAY}'"
            for operand, kind in zip(comparison.operands, kinds, strict=True)
            if kind == "text" or (kind == "string" and re.search(_HAS_TIME_OF_DAY, joined(operand)))
        ]
        if "date" not in kinds or not tests:
            return None
        return f"IF({' OR '.join(tests)}, {exact}, {comparison.sql()})"

    def in_call(self, function: str, arguments: Sequence[Token]) -> Sequence[Token]:
        """The arguments, with the exact times if the function needs them."""
        is_needed = _NEED_THE_TIME_OF_DAY.fullmatch(function) or _casts_to_a_time(arguments)
        return self._with_exact_time(arguments) if is_needed else arguments

    def refuse_the_clock_as_text(self, tokens: Sequence[Token]) -> None:
        """The text of a converted time is not that in the file, so no answer would be right."""
        for _, test in groupby(tokens, lambda token: token.word in _ENDS_A_TEST):
            values = list(_values_in(test))
            names = [token.name for token in values if token.name.casefold() in self._exact_times]
            spelled = " ".join(token.text for token in values if token.kind != "symbol")
            if names and _CLOCK_AS_TEXT.search(spelled):
                raise CommandError(
                    f"--where reads the time of day from {names[0]} as text, but that is a date by "
                    f"then: use hour({names[0]}) or date_format({names[0]}, 'HH:mm')."
                )

    def _with_exact_time(self, tokens: Sequence[Token]) -> list[Token]:
        """`date(at)`, `trunc(at, 'month')` and the like give the same for a day and its times."""
        return [
            token._replace(text=self._exact_times[token.name.casefold()])
            if is_column(tokens, index) and token.name.casefold() in self._exact_times
            else token._replace(inner=token.inner and self._with_exact_time(token.inner))
            for index, token in enumerate(tokens)
        ]


def _values_in(tokens: Iterable[Token]) -> Iterator[Token]:
    """The tokens, and those inside the brackets that hold no test of their own."""
    for token in tokens:
        if token.kind != "group":
            yield token
        elif all(
            inner.word in (",", "as", "from") or inner.word not in LETTERS for inner in token.inner
        ):
            yield from _values_in(token.inner)


def _casts_to_a_time(tokens: Sequence[Token]) -> bool:
    return len(tokens) > 2 and tokens[-2].word == "as" and tokens[-1].word.startswith("time")
