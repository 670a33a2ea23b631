import importlib
import sys
import zipfile

from spark_hll.workers.import_cache import forget_spark_archives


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
