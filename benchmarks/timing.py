"""Time rivals in turn, warm, and take medians."""

import contextlib
import re
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import psutil

_FEWEST_ROUNDS = 3
# A rival that has run for this long has averaged out the machine's noise.
_LONG_SECONDS = 60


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
    before_each: Callable[[str], object] = lambda name: None,
) -> dict[str, Timing]:
    """Warm the rivals, by default with themselves, then run them in turn. Check every result.

    Each runs three times or for a minute, and then until it has used `rounds` or `seconds_each`.
    """
    for warm_up in rivals.values() if warm_ups is None else warm_ups:
        warm_up()
    runs: dict[str, list[Timing]] = {name: [] for name in rivals}
    for number in range(rounds):
        for name, rival in rivals.items():
            allowed = _LONG_SECONDS if number < _FEWEST_ROUNDS else seconds_each
            if sum(run.seconds for run in runs[name]) < allowed:
                before_each(name)
                before = _reset_peaks()
                start = time.perf_counter()
                result = rival()
                runs[name].append(Timing(time.perf_counter() - start, _worker_peak(before)))
                check(name, result)
    return {
        name: Timing(
            statistics.median(run.seconds for run in timings),
            max(run.megabytes for run in timings),
        )
        for name, timings in runs.items()
    }


def _reset_peaks() -> dict[int, float]:
    """Give the processor time that each worker has used so far."""
    used = {}
    for worker in _workers():
        with contextlib.suppress(OSError, psutil.Error):
            Path(f"/proc/{worker.pid}/clear_refs").write_text("5")
            used[worker.pid] = worker.cpu_times().user
    return used


def _worker_peak(used_before: Mapping[int, float]) -> float:
    """The largest resident size of a worker since `_reset_peaks`. Idle ones are another rival's."""
    peak = 0.0
    for worker in _workers():
        with contextlib.suppress(OSError, psutil.Error):
            found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{worker.pid}/status").read_text())
            if found and worker.cpu_times().user > used_before.get(worker.pid, 0):
                peak = max(peak, int(found[1]) * 1024 / 1e6)
    return peak


def _workers() -> Iterator[psutil.Process]:
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if child.name().startswith("python"):
                yield child
