"""One writer at a time in a local folder. The system frees the lock of a killed process."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from spark_hll.tables.locations import Location

_NAME = "_spark-hll.lock"


@contextmanager
def locked(folder: Location | None) -> Iterator[bool]:
    """Wait for the folder's lock, and say whether its store has one. Nothing is left behind."""
    if not folder or not folder.is_local:
        yield False
        return
    file = Path(folder.path, _NAME)
    missing = list(takewhile(lambda above: not os.path.lexists(above), file.parents))
    descriptor = _acquire(file)
    try:
        yield descriptor is not None
    finally:
        with suppress(OSError):
            file.unlink()
        if descriptor is not None:
            os.close(descriptor)
        with suppress(OSError):  # Unless a table has been written there.
            for made in missing:
                made.rmdir()


def _acquire(file: Path) -> int | None:
    if os.name != "posix":
        return None
    import fcntl

    while True:
        descriptor = None
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            if os.path.samestat(os.fstat(descriptor), file.stat()):
                held, descriptor = descriptor, None
                return held
        except FileNotFoundError:
            continue  # The writer that we waited for has removed it.
        except OSError:
            return None  # A mount without locks, or a folder that only Spark may write to.
        finally:
            if descriptor is not None:
                os.close(descriptor)
