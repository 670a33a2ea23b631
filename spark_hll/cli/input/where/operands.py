"""What an operand holds. Spark tells the type of any that is not a literal."""

from collections.abc import Callable
from functools import cache, partial

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.cli.input.where.comparisons import LETTERS, Operand
from spark_hll.cli.input.where.tokens import Token, is_column, joined

_RETURN_AN_ARGUMENT = ("coalesce", "nvl", "ifnull", "nullif", "greatest", "least")


class Operands:
    """For expressions on one DataFrame."""

    def __init__(self, df: DataFrame) -> None:
        strings = (field for field in df.schema if isinstance(field.dataType, T.StringType))
        self.text_columns = {field.name.casefold() for field in strings}
        self.type_of = cache(partial(_type_of, df))

    def kind(self, operand: Operand) -> str:
        """`string` is a literal, and `text` any other string."""
        if all(token.kind == "string" for token in operand):
            return "string"
        if all(token.kind == "number" or token.text == "-" for token in operand):
            return "number"
        dtype = self.type_of(joined(operand))
        if dtype is None:  # In ANSI mode, Spark does not subtract text from text.
            dtype = self.type_of(self.with_numbers(operand, " CAST({} AS double)".format))
        kinds = {T.StringType: "text", T.NumericType: "number", T.NullType: "null"}
        kinds |= {T.DateType: "date", T.TimestampType: "timestamp", T.TimestampNTZType: "timestamp"}
        return next((kind for base, kind in kinds.items() if isinstance(dtype, base)), "other")

    def with_numbers(self, tokens: Operand, as_number: Callable[[str], str]) -> str:
        """Convert the text columns that take part in arithmetic, or whose value is passed on."""
        parts = []
        for index, token in enumerate(tokens):
            function = tokens[index - 1].word if index and tokens[index - 1].kind == "name" else ""
            if is_column(tokens, index) and token.name.casefold() in self.text_columns:
                is_concatenated = any(other.text == "|" for other in tokens)
                parts.append(str(token) if is_concatenated else as_number(token.text))
            elif token.text == "(" and function in ("", *_RETURN_AN_ARGUMENT) and _is_sum(token):
                parts.append(f"{token.space}({self.with_numbers(token.inner, as_number)} )")
            else:
                parts.append(str(token))
        return "".join(parts)


def _is_sum(group: Token) -> bool:
    """Whether brackets hold only values: no comparison, and no subquery."""
    return all(token.word == "," or token.word not in LETTERS for token in group.inner)


def _type_of(df: DataFrame, sql: str) -> T.DataType | None:
    try:
        return df.select(F.expr(sql)).schema[0].dataType
    except (AnalysisException, ParseException):
        return None
