"""ZetaSketch and Airlift, in one JVM that answers a line at a time."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from experiments.peers.keys import Keys, Numbered, System


@contextmanager
def libraries(jars: list[Path]) -> Iterator[dict[str, System]]:
    source = Path(__file__).with_name("Libraries.java")
    command = ["java", "-cp", os.pathsep.join(map(str, jars)), str(source)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as jvm:
        yield {name: _Library(name, jvm) for name in ("bigquery", "trino")}


@dataclass(frozen=True)
class _Library:
    """The option is `dense`, or for ZetaSketch a sparse precision."""

    name: str
    jvm: "subprocess.Popen[str]"

    def build(self, keys: Keys, precision: int, options: str = "") -> bytes:
        return bytes.fromhex(self._ask("build", precision, options, *_as_arguments(keys)))

    def registers(self, keys: Keys, precision: int) -> list[int]:
        return list(bytes.fromhex(self._ask("registers", precision, "", *_as_arguments(keys))))

    def merge(self, first: bytes, second: bytes) -> bytes:
        return bytes.fromhex(self._ask("merge", first.hex(), second.hex()))

    def count(self, sketch: bytes) -> float:
        return float(self._ask("count", sketch.hex()))

    def _ask(self, *words: object) -> str:
        assert self.jvm.stdin is not None
        assert self.jvm.stdout is not None
        print(self.name, *words, file=self.jvm.stdin, flush=True)
        # Airlift may print a warning first.
        answer = next((line for line in self.jvm.stdout if line.startswith("=")), "=!Java ended")
        if answer.startswith("=!"):
            raise RuntimeError(answer[2:])
        return answer[1:].strip()


def _as_arguments(keys: Keys) -> list[object]:
    if isinstance(keys, Numbered):
        return ["bytes" if keys.prefix else "long", "range", keys.start, keys.stop, keys.prefix]
    key_type = "bytes" if isinstance(keys[0], bytes) else "long"
    return [key_type, "list", *(key.hex() if isinstance(key, bytes) else key for key in keys)]
