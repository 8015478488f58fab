import importlib

from pymc_calibrate.core.native.compiling import _digest_of_compiled_sources, cache_keys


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


def test_the_digest_of_compiled_code_descends_into_rooms(tmp_path):
    (tmp_path / "room").mkdir()
    digests = set()
    for body in ("1", "2"):
        (tmp_path / "room" / "loops.py").write_text(f"@leaf\ndef scale(): return {body}\n")
        digests.add(_digest_of_compiled_sources(tmp_path))
    assert len(digests) == 2
