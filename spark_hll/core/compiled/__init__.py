"""When to use the loops of the extra `fast`. Each has a twin in numpy, with the same results.

Importing numba takes half a second, and compiling a loop about as long. So a process takes up a
loop only for work that repays this, and then keeps it.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, Literal, get_args

logger = logging.getLogger(__name__)

Loop = Callable[..., Any]
_OverKeys = Literal["integer_coupons", "string_coupons", "insert_coupons", "look_up", "copy_runs"]
Name = Literal[_OverKeys, "count_values", "count_pairs", "split_nibbles", "join_nibbles"]
# For so many keys, the loops together save about as much as they cost. Registers are cheaper.
_KEYS, _REGISTERS = 50_000_000, 1_000_000_000
# Once numba has started, one more loop from its cache costs this much less.
_DISCOUNT = 30
# Work counts as one task's until it pauses for this long.
_PAUSE_SECONDS = 1


class _Loops:
    """The state of this process."""

    def __init__(self) -> None:
        self.ready: dict[Name, Loop] = {}
        self.has_failed, self.expected_keys = False, 0
        self._work: dict[Name, tuple[int, float]] = {}

    def get(self, name: Name, items: int) -> Loop | None:
        if name not in self.ready and not self.has_failed and self._repays(name, items):
            self._compile(name)
        return self.ready.get(name)

    def _repays(self, name: Name, items: int) -> bool:
        (done, when), now = self._work.get(name, (0, 0)), time.monotonic()
        done = items + (done if now - when < _PAUSE_SECONDS else 0)
        self._work[name] = done, now
        worth = done * (_DISCOUNT if self.ready else 1)
        if name in get_args(_OverKeys):
            return max(worth, self.expected_keys) >= _KEYS
        return worth >= _REGISTERS

    def _compile(self, name: Name) -> None:
        try:
            self.ready[name] = import_module("spark_hll.core.compiled.loops").compile_loop(name)
        except Exception as error:  # A broken install can fail in any way. Tests compile each loop.
            self.has_failed = True
            logger.info("No compiled loops, so numpy does the work: %r", error)
        else:
            logger.info("Using the compiled loop %s", name)


_loops = _Loops()


def loop(name: Name, items: int) -> Loop | None:
    """The loop to run on this many items, or None to use numpy."""
    return _loops.get(name, items)


@contextmanager
def expecting(keys: int) -> Iterator[None]:
    """For a task that knows how many keys its worker will get, and so need not wait to see."""
    _loops.expected_keys = keys
    try:
        yield
    finally:
        _loops.expected_keys = 0
