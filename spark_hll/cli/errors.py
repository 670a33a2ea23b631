"""Reduce any error to one line, whether it comes from the driver, the JVM or a worker."""

import re
from importlib.util import find_spec

# An exception from a worker or the JVM reaches us as the text of its stack trace.
_CAUSES = [
    re.compile(r"^[\w.]*\b(?:CommandError|SketchError): (.+)", re.MULTILINE),
    re.compile(r"CommandError: (.+?)(?: SQLSTATE: \w+)?$", re.MULTILINE),
    re.compile(r"^\s*(?:ValueError|TypeError|OSError|pyarrow\.lib\.\w+): (.+)", re.MULTILINE),
    re.compile(r"(\[[A-Z_.]{8,}\] .+?)(?: SQLSTATE: .*)?$", re.MULTILINE),
]
_MAX_LENGTH = 600


class CommandError(ValueError):
    """A mistake by the user. The message names the cause and the fix."""


def require(module: str, *, extra: str) -> None:
    """Stop if an optional dependency is not installed."""
    if find_spec(module) is None:
        raise CommandError(f'{module} is not installed: run pip install "spark-hll[{extra}]".')


def explain(error: Exception) -> str:
    """The line of an exception that says what went wrong."""
    text = str(error).strip()
    if isinstance(error, CommandError):
        return text
    if "sun.misc.Unsafe or java.nio.DirectByteBuffer" in text:
        return "Spark 3.5 cannot run on this Java: set JAVA_HOME to Java 17, or use Spark 4."
    for cause in _CAUSES:
        if found := cause.search(text):
            return found[1][:_MAX_LENGTH]
    first_line = text.partition("\n")[0][:_MAX_LENGTH]
    if isinstance(error, ValueError | TypeError | OSError):
        return first_line
    return f"{type(error).__name__}: {first_line} (--verbose shows more)"
