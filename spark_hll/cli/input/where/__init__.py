"""Make --where mean what it says, for text that holds numbers and for times that are cut to days.

We rewrite each such comparison, and leave the rest of the condition as it is.
"""

import warnings
from collections.abc import Collection, Mapping, Sequence

from pyspark.sql import DataFrame

from spark_hll.cli.input.where.comparisons import LETTERS, Comparison, comparisons_in
from spark_hll.cli.input.where.numbers import as_numbers
from spark_hll.cli.input.where.operands import Operands
from spark_hll.cli.input.where.times import ExactTimes
from spark_hll.cli.input.where.tokens import Token, column_names, joined, tokens_of


def filtered(
    df: DataFrame, condition: str, untyped: Collection[str], exact_times: Mapping[str, str]
) -> DataFrame:
    """The rows that meet the condition.

    `untyped` names the text columns of a file without types. For each column that was cut to a
    date, `exact_times` names one that still has the time of day.
    """
    rewriter = _Rewriter(df, untyped, exact_times)
    tokens = tokens_of(condition)
    rewritten = rewriter.rewritten(tokens)
    return df.where(condition if rewritten == tokens else joined(rewritten))


class _Rewriter:
    def __init__(
        self, df: DataFrame, untyped: Collection[str], exact_times: Mapping[str, str]
    ) -> None:
        self._operands, self._untyped = Operands(df), set(map(str.casefold, untyped))
        self._times = ExactTimes(self._operands, exact_times)

    def rewritten(self, tokens: Sequence[Token]) -> list[Token]:
        if tokens and tokens[0].word in ("select", "with"):  # A subquery has its own columns.
            return list(tokens)
        result = [self._inside(tokens, index) for index in range(len(tokens))]
        for span, comparisons, is_negated in comparisons_in(result):
            _warn_of_a_quoted_name(result[span])
            changed = list(map(self._changed, comparisons))
            both = " AND ".join(
                new or old.sql() for new, old in zip(changed, comparisons, strict=True)
            )
            sql = f"(NOT ({both}))" if is_negated else f"({both})"
            if any(changed) and self._operands.type_of(sql):
                result[span] = [Token("symbol", sql)]
        self._times.refuse_the_clock_as_text(result)
        return result

    def _inside(self, tokens: Sequence[Token], index: int) -> Token:
        inner = self._times.in_call(tokens[index - 1].word if index else "", tokens[index].inner)
        return tokens[index]._replace(inner=self.rewritten(inner)) if inner else tokens[index]

    def _changed(self, comparison: Comparison) -> str | None:
        of_times = self._times.in_comparison(comparison)
        return of_times or as_numbers(comparison, self._operands, self._untyped)


def _warn_of_a_quoted_name(comparison: Sequence[Token]) -> None:
    first = comparison[0].text
    has_column = any(column_names([token for token in comparison if token.word not in LETTERS]))
    if first.startswith('"') and not has_column:
        message = f"{first} in --where is text to Spark. A column is written `{first[1:-1]}`."
        warnings.warn(message, stacklevel=1)
