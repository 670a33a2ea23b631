"""One writer at a time in a local folder. The system frees the lock of a killed process."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from spark_hll.storage.path import Location

_NAME = "_spark-hll.lock"
_ATTEMPTS = 50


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
        if descriptor is not None:
            with suppress(OSError):
                file.unlink()
            os.close(descriptor)
        with suppress(OSError):  # Unless a table has been written there.
            for made in missing:
                made.rmdir()


def _acquire(file: Path) -> int | None:
    if os.name != "posix":
        return None
    import fcntl

    while (descriptor := _open(file)) is not None:
        with ExitStack() as unless_held:
            unless_held.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            except OSError:  # A mount without locks.
                with suppress(OSError):
                    file.unlink()
                return None
            # The writer that we waited for has as a rule removed the file.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), file.stat()):
                    unless_held.pop_all()
                    return descriptor
    return None


def _open(file: Path) -> int | None:
    """None for a folder that only Spark may write to."""
    for _ in range(_ATTEMPTS):  # Another writer may just be removing the folder.
        with suppress(OSError):
            file.parent.mkdir(parents=True, exist_ok=True)
            return os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
        with suppress(OSError):  # Another user's file can be locked all the same.
            return os.open(file, os.O_RDONLY)
    return None
