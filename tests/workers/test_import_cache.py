"""Sparing a worker its chores loses no import, and leaves no garbage or frozen object."""

import gc
import importlib
import sys
import weakref
import zipfile

import pytest

from spark_hll.workers import import_cache
from spark_hll.workers.import_cache import forget_spark_archives


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.fixture
def start_task(monkeypatch):
    """As in a new worker."""
    callbacks = list(gc.callbacks)
    monkeypatch.setattr(import_cache, "_COLLECTIONS", import_cache._Collections())
    yield import_cache.shorten_next_collection
    gc.unfreeze()
    gc.callbacks[:] = callbacks


def test_the_collection_after_a_task_takes_its_garbage_and_thaws_the_rest(start_task):
    earlier = Cycle()
    start_task()
    earlier, own = weakref.ref(earlier), weakref.ref(Cycle())
    start_task()  # As a UDF does for its second batch.
    gc.collect()
    assert own() is None
    assert earlier() is not None
    assert gc.get_freeze_count() == 0


def test_earlier_garbage_goes_within_sixteen_tasks(start_task):
    earlier = weakref.ref(Cycle())
    for _ in range(16):
        start_task()
        gc.collect()
    assert earlier() is None


def test_what_others_froze_stays_frozen(start_task):
    gc.freeze()
    start_task()
    gc.collect()
    assert gc.get_freeze_count() > 10_000


def test_only_sparks_archives_are_forgotten_and_can_still_be_imported_from(tmp_path, monkeypatch):
    for name, module in {"pyspark.zip": "in_sparks", "mine.zip": "in_mine"}.items():
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(f"{module}_first.py", "")
            archive.writestr(f"{module}_later.py", "value = 7")
        monkeypatch.syspath_prepend(tmp_path / name)
        importlib.import_module(f"{module}_first")
    forget_spark_archives()
    assert str(tmp_path / "pyspark.zip") not in sys.path_importer_cache
    assert str(tmp_path / "mine.zip") in sys.path_importer_cache
    assert importlib.import_module("in_sparks_later").value == 7
