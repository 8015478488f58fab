import importlib

from pymc_calibrate.core.compiling import cache_keys


def test_a_cache_key_follows_the_source_as_it_was_imported(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    path = tmp_path / "upgraded_loops.py"
    path.write_text("SCALE = 1\n")
    module = importlib.import_module(path.stem)
    key = cache_keys(path.stem)
    before = key("first")
    path.write_text("SCALE = 100\n")
    assert key("first") == before != key("second")
    importlib.reload(module)
    assert cache_keys(path.stem)("first") != before
