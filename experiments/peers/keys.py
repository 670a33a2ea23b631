"""The interface that each real system implements."""

from dataclasses import dataclass
from typing import Protocol


@dataclass(frozen=True)
class Numbered:
    """Keys that a system makes itself: bigints, or with a prefix, text."""

    start: int
    stop: int
    prefix: str = ""


Keys = Numbered | list[int] | list[bytes]


class System(Protocol):
    """Sketches go in and out as bytes."""

    def build(self, keys: Keys, precision: int, options: str = "") -> bytes:
        """`options` are the system's other parameters, where they are not its defaults."""

    def registers(self, keys: Keys, precision: int) -> list[int]:
        """The registers of these keys, as the system itself lists them."""

    def merge(self, first: bytes, second: bytes) -> bytes: ...

    def count(self, sketch: bytes) -> float: ...
