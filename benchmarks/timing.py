"""Time rivals in turn, warm, and take medians."""

import contextlib
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import psutil

_FEWEST_ROUNDS = 3


class Timing(NamedTuple):
    """The median time, and the highest peak of any Python worker (0 where Linux cannot tell)."""

    seconds: float
    megabytes: float


def race(
    rivals: Mapping[str, Callable[[], Any]],
    check: Callable[[str, Any], None],
    warm_ups: Iterable[Callable[[], Any]] | None = None,
    rounds: int = 5,
    seconds_each: float = 9,
) -> dict[str, Timing]:
    """Warm the rivals, by default with themselves, then run them in turn. Check every result.

    Each runs at least three times, and then until it has used `rounds` or `seconds_each`.
    """
    for warm_up in rivals.values() if warm_ups is None else warm_ups:
        warm_up()
    runs: dict[str, list[Timing]] = {name: [] for name in rivals}
    for number in range(rounds):
        for name, rival in rivals.items():
            if number < _FEWEST_ROUNDS or sum(run.seconds for run in runs[name]) < seconds_each:
                _worker_peak()
                start = time.perf_counter()
                result = rival()
                runs[name].append(Timing(time.perf_counter() - start, _worker_peak()))
                check(name, result)
    return {
        name: Timing(
            statistics.median(run.seconds for run in timings),
            max(run.megabytes for run in timings),
        )
        for name, timings in runs.items()
    }


def _worker_peak() -> float:
    """The largest resident size of a Python worker since the last call."""
    peak = 0.0
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(OSError, psutil.Error):
            folder = Path(f"/proc/{child.pid}")
            found = re.search(r"VmHWM:\s*(\d+)", (folder / "status").read_text())
            if found and child.name().startswith("python"):
                peak = max(peak, int(found[1]) * 1024 / 1e6)
                (folder / "clear_refs").write_text("5")
    return peak
