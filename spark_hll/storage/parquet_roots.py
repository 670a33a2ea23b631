"""Find the files that `spark.read.parquet` would read, without opening any."""

import posixpath
from itertools import takewhile
from typing import NamedTuple

from pyarrow import fs

from spark_hll.storage import globs
from spark_hll.storage.listing import all_entries, is_hidden, names_below
from spark_hll.storage.table_formats import refuse_tables

# Spark takes the schema from the first of these files that exists.
_SUMMARIES = ("_common_metadata", "_metadata")


class Listed(NamedTuple):
    """A file, its innermost chain of `name=value` folders, and the folder above that chain."""

    file: fs.FileInfo
    partition: tuple[str, ...]
    base: str


class Root(NamedTuple):
    """A file or folder that a path or glob matches.

    Attributes
    ----------
    listed
        Its data files. Empty ones have no rows, but their folders count when types are inferred.
    skipped
        Files next to partition folders, which Spark does not read.
    summaries
        Files that hold only a schema.
    """

    store: fs.FileSystem
    path: str
    listed: list[Listed]
    skipped: list[fs.FileInfo]
    summaries: list[fs.FileInfo]


def list_roots(store: fs.FileSystem, pattern: str) -> list[Root]:
    """List a file, folder or glob. Refuse the files of a table that has a transaction log."""
    found = globs.matches(store, pattern)
    if not found:
        raise FileNotFoundError(f"nothing exists at {pattern}")
    roots: list[Root] = []
    entries: list[fs.FileInfo] = []
    for match in found:
        top = posixpath.dirname(match.path) if match.is_file else match.path
        inside = [match] if match.is_file else all_entries(store, top, recursive=True)
        roots.append(_root(store, match.path, top, inside))
        entries += inside
    # If there is nothing to read, the user probably meant a table in a subfolder.
    files = [listed.file for root in roots for listed in root.listed] or entries
    folders = {posixpath.dirname(file.path) for file in files}
    folders |= {match.path for match in found if not match.is_file}
    refuse_tables(store, folders, {match.path for match in found}, entries)
    return roots


def _root(store: fs.FileSystem, path: str, top: str, entries: list[fs.FileInfo]) -> Root:
    listed, summaries = [], []
    for entry in entries:
        *folders, name = names_below(top, entry.path)
        if entry.is_file and _spark_enters(folders):
            if name in _SUMMARIES:
                summaries.append(entry)
            elif not is_hidden(name):
                listed.append(_listed(entry, top, folders))
    summaries.sort(key=lambda file: (posixpath.basename(file.path), file.path))
    # Spark enters subfolders only if the table is partitioned, and then reads nothing else.
    at_top = [item for item in listed if item.base == top and not item.partition]
    if not any(item.partition for item in listed):
        own = [file for file in summaries if posixpath.dirname(file.path) == top]
        return Root(store, path, at_top, [], own)
    below = [item for item in listed if item.partition or item.base != top]
    return Root(store, path, below, [item.file for item in at_top if item.file.size], summaries)


def _spark_enters(folders: list[str]) -> bool:
    """Inside a partition, Spark also reads a hidden folder named like a summary file."""
    above = list(takewhile(lambda name: "=" not in name, folders))
    inside = [name for name in folders[len(above) :] if not name.startswith(_SUMMARIES)]
    return not any(map(is_hidden, above + inside))


def _listed(file: fs.FileInfo, top: str, folders: list[str]) -> Listed:
    ends = [depth for depth, name in enumerate(folders, start=1) if "=" in name]
    end = max(ends, default=len(folders))
    partition = [*takewhile(lambda name: "=" in name, reversed(folders[:end]))][::-1]
    return Listed(file, tuple(partition), "/".join([top, *folders[: end - len(partition)]]))
