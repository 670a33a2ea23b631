"""Find the files that `spark.read.parquet` would read, without opening any."""

import posixpath
import re
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Any

from pyarrow import fs

from spark_hll.workers.parquet.scan import File

_LOGS = {
    "_delta_log": "a Delta table",
    ".hoodie": "a Hudi table",
    "_spark_metadata": "the output of a streaming query",
}


def list_files(store: Any, pattern: str) -> list[File]:
    """The data files under a file, folder or glob, in order."""
    roots = list(_matches(store, pattern))
    if not roots:
        raise FileNotFoundError(f"nothing exists at {pattern}")
    files, folders = [], set()
    for root in roots:
        if root.is_file:
            if root.size and not _is_hidden(root.base_name):
                files.append(File(store, root.path, root.size, ()))
            continue
        entries = store.get_file_info(fs.FileSelector(root.path, recursive=True))
        _refuse_tables(entry.path for entry in entries)
        folders.add(root.path)
        files += _data_files(store, root.path, entries)
    _refuse_enclosing_tables(store, folders | {posixpath.dirname(root.path) for root in roots})
    return sorted(files, key=lambda file: file.path)


def _data_files(store: Any, root: str, entries: list[Any]) -> list[File]:
    files = []
    for entry in entries:
        *folders, name = entry.path[len(root) :].strip("/").split("/")
        if entry.is_file and entry.size and not any(map(_is_hidden, [*folders, name])):
            files.append((folders, entry))
    # Spark enters subfolders only if the table is partitioned.
    partitioned = any("=" in folder for folders, _ in files for folder in folders)
    return [
        File(store, entry.path, entry.size, tuple(folder for folder in folders if "=" in folder))
        for folders, entry in files
        if partitioned or not folders
    ]


def _is_hidden(name: str) -> bool:
    return name[0] == "." or (name[0] == "_" and "=" not in name) or name.endswith("._COPYING_")


def _matches(store: Any, pattern: str) -> Iterator[Any]:
    """Expand a Hadoop glob: `*`, `?`, `[a-z]` and `{a,b}`. A path that exists is no glob."""
    if (found := store.get_file_info(pattern)).type != fs.FileType.NotFound:
        yield found
    elif braces := re.search(r"\{([^{}]*)\}", pattern):
        for choice in braces[1].split(","):
            yield from _matches(store, pattern[: braces.start()] + choice + pattern[braces.end() :])
    elif wild := re.fullmatch(r"([^*?\[]*)/([^/]*[*?\[][^/]*)(.*)", pattern):
        folder, name, rest = wild.groups()
        for entry in store.get_file_info(fs.FileSelector(folder or "/", allow_not_found=True)):
            if fnmatchcase(entry.base_name, name.replace("[^", "[!")):
                if _is_hidden(entry.base_name):
                    continue
                if not rest:
                    yield entry
                elif not entry.is_file:
                    yield from _matches(store, entry.path + rest)


def _refuse_enclosing_tables(store: Any, folders: set[str]) -> None:
    """A table's log lies at its root, which may be above the path that was given."""
    above: set[str] = set()
    for folder in folders:
        while folder.strip("/") and folder not in above:
            above.add(folder)
            folder = posixpath.dirname(folder)
    for folder in above:
        try:
            markers = store.get_file_info([f"{folder}/{name}" for name in [*_LOGS, "metadata"]])
            if markers[-1].type == fs.FileType.Directory:
                markers += store.get_file_info(fs.FileSelector(markers[-1].path))
        except OSError:
            continue  # Access to the data need not include the folders above it.
        _refuse_tables(marker.path for marker in markers if marker.type != fs.FileType.NotFound)


def _refuse_tables(paths: Iterable[str]) -> None:
    for path in paths:
        folder, _, name = path.rpartition("/")
        kind = _LOGS.get(name)
        if folder.endswith("/metadata") and ".metadata.json" in name:
            folder, kind = posixpath.dirname(folder), "an Iceberg table"
        if kind:
            raise ValueError(
                f"{folder} is {kind}, whose log says which files and rows are current, so its "
                "files alone would give a wrong count; load it with Spark and use hll.sketch"
            )
