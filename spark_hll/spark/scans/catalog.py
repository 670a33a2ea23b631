"""The columns of a set of files, known from a few of their footers and from their folders."""

import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pyarrow.parquet as pq
from pyspark.sql import types as T

from spark_hll.spark.arguments import missing_column
from spark_hll.spark.scans.schemas import file_fields
from spark_hll.workers.parquet.scan import File, leaves_under, naming_failures

_SAMPLED_FILES = 16


class Catalog:
    """A column has the type of the first sampled file that holds it."""

    def __init__(self, files: Sequence[File], partition_fields: Sequence[T.StructField]) -> None:
        last, steps = len(files) - 1, _SAMPLED_FILES - 1
        sample = [files[i] for i in sorted({last * step // steps for step in range(steps + 1)})]
        self._sampled_all = len(sample) == len(files)
        self.fields = list(partition_fields)
        with ThreadPoolExecutor(len(sample)) as pool:
            footers = list(pool.map(_read_footer, sample))
        self._metadata = [metadata for metadata, _ in footers]
        for _, fields in footers:
            known = {field.name.lower() for field in self.fields}
            self.fields += [field for field in fields if field.name.lower() not in known]

    def byte_share(self, paths: set[tuple[str, ...]]) -> float:
        """How much of the files these columns take, going by the sample's first row groups."""
        wanted = total = 0
        for metadata in self._metadata:
            if metadata.num_row_groups:
                group = metadata.row_group(0)
                sizes = [group.column(i).total_compressed_size for i in range(group.num_columns)]
                wanted += sum(sizes[leaf] for leaf in leaves_under(metadata, paths))
                total += sum(sizes)
        return wanted / total if total else 1

    def find(self, name: str) -> tuple[tuple[str, ...], T.StructField]:
        """The path of a column or nested field, and the field that selecting it would give."""
        literal = any(field.name.lower() == name.lower() for field in self.fields)
        parts = [name] if literal else _name_parts(name)
        path: list[str] = []
        fields, kind = self.fields, T.DataType()
        for part in parts or [name]:
            alike = [field for field in fields if field.name.lower() == part.lower()]
            if not alike:
                raise self._missing(name)
            field = next((field for field in alike if field.name == part), alike[0])
            path, kind = [*path, field.name], field.dataType
            fields = kind.fields if isinstance(kind, T.StructType) else []
        return tuple(path), T.StructField(parts[-1], kind)

    def _missing(self, name: str) -> ValueError:
        hint = (
            f" The columns are those of {_SAMPLED_FILES} sampled files; for a rarer one, read the "
            "files with Spark's mergeSchema and use hll.sketch."
        )
        present = [field.name for field in self.fields]
        return missing_column(name, present, "" if self._sampled_all else hint)


def _read_footer(file: File) -> tuple[Any, list[T.StructField]]:
    with naming_failures(file), file.store.open_input_file(file.path) as stream:
        opened = pq.ParquetFile(stream)
        return opened.metadata, file_fields(opened)


def _name_parts(name: str) -> list[str]:
    """Split at the dots outside backticks."""
    found = re.findall(r"`((?:[^`]|``)*)`|([^.]+)", name)
    return [quoted.replace("``", "`") or plain for quoted, plain in found]
