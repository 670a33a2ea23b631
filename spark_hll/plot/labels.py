"""Turn the values of a label or grouping column into short names that a plot can tell apart."""

from collections.abc import Callable, Iterable
from typing import Any

_HALF_NAME = 20  # A long name keeps this many characters at each end.


def label_key(label: Any) -> tuple[Any, ...]:
    """A hashable key that groups and sorts as Spark does: NULL first, and NaN last."""
    if isinstance(label, list | tuple):
        return 1, *map(label_key, label)
    if label is None or label != label:
        return (0,) if label is None else (2,)
    # Python ignores `fold`, which marks the repeated hour in a nested timestamp, when it compares.
    return 1, bytes(label) if isinstance(label, bytearray) else label, getattr(label, "fold", 0)


def label_text(label: Any) -> str:
    """Quote a string that could be misread as NULL, or whose spaces would be invisible."""
    if isinstance(label, str) and (label in ("", "NULL") or label != label.strip()):
        return repr(label)
    return "NULL" if label is None else str(label)


def label_names(
    labels: Iterable[Any], text_of: Callable[[Any], str] = label_text
) -> dict[Any, str]:
    """For the key of each distinct label, in order, a short name that no other label has."""
    by_key = {label_key(label): label for label in labels}
    keys = sorted(by_key)
    names = [_shortened(text_of(by_key[key])) for key in keys]
    return dict(zip(keys, numbered_if_equal(names), strict=True))


def _shortened(text: str) -> str:
    if len(text) > 2 * _HALF_NAME + 1:
        text = f"{text[:_HALF_NAME]}…{text[-_HALF_NAME:]}"
    return text.replace("$", r"\$")  # matplotlib reads text between dollar signs as a formula.


def name_inches(names: dict[Any, str]) -> float:
    """The room to add to a figure for the longest name. It has room for 10 characters already."""
    return 0.09 * max(0, *(len(name) - 10 for name in names.values()))


def numbered_if_equal(names: list[str]) -> list[str]:
    """If some names are equal, number them all."""
    all_differ = len(set(names)) == len(names)
    return names if all_differ else [f"{n}: {name}" for n, name in enumerate(names, 1)]
