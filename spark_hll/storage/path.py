"""Files and folders, named so that pyarrow and Spark both find the same ones."""

from __future__ import annotations

import posixpath
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from pyarrow import NativeFile, fs

from spark_hll.storage.filesystems import Lookup, locate
from spark_hll.storage.globs import escaped
from spark_hll.storage.listing import all_entries, visible_entries

SCRATCH_PREFIX = "_spark-hll-"


@dataclass(frozen=True)
class Location:
    """A file or folder. Without a scheme it is on this machine, whatever Spark's default is."""

    filesystem: fs.FileSystem
    prefix: str
    path: str

    @classmethod
    def parse(cls, text: str, settings: Lookup = lambda _: None) -> Location:
        filesystem, path = locate(text, settings)
        is_local = filesystem.type_name == "local"
        return cls(filesystem, "file://" if is_local else text.rstrip("/").removesuffix(path), path)

    def __str__(self) -> str:
        return self.path.removeprefix(f"{Path.cwd()}/") if self.is_local else self.uri

    def __truediv__(self, name: str) -> Location:
        return replace(self, path=posixpath.join(self.path, name))

    def without_scheme(self) -> Location:
        """The same path without `file:`, which a remote Spark would look for on its own disk."""
        return replace(self, prefix="")

    @property
    def is_local(self) -> bool:
        return bool(self.filesystem.type_name == "local")

    @property
    def uri(self) -> str:
        """The name for Spark's writers."""
        return self.prefix + self.path

    @property
    def pattern(self) -> str:
        """The name for Spark's readers, which treat brackets and stars as wildcards."""
        return self.prefix + escaped(self.path)

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.path).suffix.lower()

    @property
    def parent(self) -> Location:
        return replace(self, path=posixpath.dirname(self.path))

    def info(self) -> fs.FileInfo:
        return self.filesystem.get_file_info(self.path)

    def exists(self) -> bool:
        return bool(self.info().type != fs.FileType.NotFound)

    def is_folder(self) -> bool:
        return bool(self.info().type == fs.FileType.Directory)

    def children(self) -> list[Location]:
        entries = all_entries(self.filesystem, self.path)
        return [replace(self, path=entry.path) for entry in entries]

    def data_files(self) -> dict[Location, fs.FileInfo]:
        """This file, or the files at any depth of this folder that Spark does not hide."""
        if not self.is_folder():
            return {self: self.info()} if self.exists() else {}
        entries = visible_entries(self.filesystem, self.path, recursive=True)
        return {replace(self, path=entry.path): entry for entry in entries if entry.is_file}

    def __hash__(self) -> int:
        return hash(self.uri)

    def is_within(self, other: Location) -> bool:
        """Whether this is `other` or is inside it, after following symbolic links."""
        return self._resolved().is_relative_to(other._resolved())

    def _resolved(self) -> PurePosixPath:
        return PurePosixPath(Path(self.path).resolve() if self.is_local else self.path)

    def open(self, compression: str | None = None) -> NativeFile:
        return self.filesystem.open_input_stream(self.path, compression)

    def move_to(self, target: Location) -> None:
        self.filesystem.create_dir(target.parent.path)
        if self.is_folder() and self.filesystem.type_name not in ("local", "hdfs"):
            # An object store has no folders to rename.
            for child in self.children():
                child.move_to(target / child.name)
            self.delete()
        else:
            self.filesystem.move(self.path, target.path)

    def delete(self) -> None:
        remove = self.filesystem.delete_dir if self.is_folder() else self.filesystem.delete_file
        with suppress(FileNotFoundError):
            remove(self.path)


@contextmanager
def scratch_in(folder: Location) -> Iterator[Location]:
    """A new folder that readers skip, from which files can be renamed into place."""
    scratch = folder / f"{SCRATCH_PREFIX}{uuid.uuid4().hex}"
    scratch.filesystem.create_dir(scratch.path)
    try:
        yield scratch
    finally:
        scratch.delete()
