"""Failures as one line, wherever they were raised: driver, JVM or Python worker."""

from __future__ import annotations

import re
from importlib.util import find_spec

# Spark hands over a worker's or the JVM's exception as the text of its stack trace.
_CAUSES = [
    re.compile(r"^[\w.]*\b(?:CommandError|SketchError): (.+)", re.MULTILINE),
    re.compile(r"CommandError: (.+?)(?: SQLSTATE: \w+)?$", re.MULTILINE),
    re.compile(r"^\s*(?:ValueError|TypeError|OSError|pyarrow\.lib\.\w+): (.+)", re.MULTILINE),
    re.compile(r"(\[[A-Z_.]{8,}\] .+?)(?: SQLSTATE: .*)?$", re.MULTILINE),
]
_LONGEST = 600


class CommandError(ValueError):
    """A mistake of the user's. The message names the cause and the fix."""


def require(module: str, *, extra: str) -> None:
    """Refuse to go on without an optional dependency."""
    if find_spec(module) is None:
        raise CommandError(f'{module} is not installed: run pip install "spark-hll[{extra}]".')


def explain(error: Exception) -> str:
    """The line of an exception that says what went wrong."""
    text = str(error).strip()
    if isinstance(error, CommandError):
        return text
    for cause in _CAUSES:
        if found := cause.search(text):
            return found[1][:_LONGEST]
    first_line = text.partition("\n")[0][:_LONGEST]
    if isinstance(error, ValueError | TypeError | OSError):
        return first_line
    return f"{type(error).__name__}: {first_line} (--verbose shows more)"
