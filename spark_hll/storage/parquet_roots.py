"""Find the files that `spark.read.parquet` would read, without opening any."""

import posixpath
from itertools import takewhile
from typing import Any, NamedTuple

from pyarrow import fs

from spark_hll.storage import globs
from spark_hll.storage.listing import all_entries, is_hidden, names_below
from spark_hll.storage.table_formats import refuse_tables

# Spark takes the schema from the first of these that there is.
_SUMMARIES = ("_common_metadata", "_metadata")


class Listed(NamedTuple):
    """A file, its innermost run of `name=value` folders, and the folder that holds those."""

    file: fs.FileInfo
    partition: tuple[str, ...]
    base: str


class Root(NamedTuple):
    """A file or folder that a path stands for.

    Attributes
    ----------
    listed
        Its data files. Empty ones have no rows, but their folders count when types are inferred.
    skipped
        Files that lie beside partition folders, which Spark leaves out.
    summaries
        Files that hold only a schema.
    """

    store: fs.FileSystem
    path: str
    listed: list[Listed]
    skipped: list[fs.FileInfo]
    summaries: list[fs.FileInfo]


def list_roots(store: Any, pattern: str) -> list[Root]:
    """What lies at a file, folder or glob. Files that a table's log governs are refused."""
    found = globs.matches(store, pattern)
    if not found:
        raise FileNotFoundError(f"nothing exists at {pattern}")
    roots: list[Root] = []
    entries: list[Any] = []
    for match in found:
        top = posixpath.dirname(match.path) if match.is_file else match.path
        inside = [match] if match.is_file else all_entries(store, top, recursive=True)
        roots.append(_root(store, match.path, top, inside))
        entries += inside
    # If there is nothing to read, a table further down is what was meant.
    read = [one.file for root in roots for one in root.listed] or entries
    folders = {posixpath.dirname(file.path) for file in read}
    tops = {match.path for match in found}
    refuse_tables(store, folders | {m.path for m in found if not m.is_file}, tops, entries)
    return roots


def _root(store: Any, path: str, top: str, entries: list[Any]) -> Root:
    listed, summaries = [], []
    for entry in entries:
        *folders, name = names_below(top, entry.path)
        if entry.is_file and not any(map(is_hidden, folders)):
            if name in _SUMMARIES:
                summaries.append(entry)
            elif not is_hidden(name):
                listed.append(_listed(entry, top, folders))
    summaries.sort(key=lambda file: (posixpath.basename(file.path), file.path))
    # Spark enters subfolders only if the table is partitioned, and then reads nothing else.
    at_top = [one for one in listed if one.base == top and not one.partition]
    if not any(one.partition for one in listed):
        own = [file for file in summaries if posixpath.dirname(file.path) == top]
        return Root(store, path, at_top, [], own)
    below = [one for one in listed if one.partition or one.base != top]
    return Root(store, path, below, [one.file for one in at_top if one.file.size], summaries)


def _listed(file: fs.FileInfo, top: str, folders: list[str]) -> Listed:
    end = max(
        (place + 1 for place, name in enumerate(folders) if "=" in name), default=len(folders)
    )
    partition = [*takewhile(lambda name: "=" in name, reversed(folders[:end]))][::-1]
    return Listed(file, tuple(partition), "/".join([top, *folders[: end - len(partition)]]))
