"""The cache of compiled code, when it is damaged, out of reach or made by other tools."""

import shutil

import basix
import pytest

import reprolab
from reprolab.fem.native.cache import cache_entry
from reprolab.fem.native.lanes import target


def answer():
    return target().library("answer", lambda: 'extern "C" int answer() { return 42; }').answer()


@pytest.mark.parametrize("kept_bytes", [0, 2000, None])
def test_a_damaged_library_is_compiled_again(tmp_path, monkeypatch, kept_bytes):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "loaded"))
    answer()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "damaged"))
    (library,) = shutil.copytree(tmp_path / "loaded", tmp_path / "damaged").rglob("*.so")
    if kept_bytes is None:
        library.unlink()
    else:
        library.write_bytes(library.read_bytes()[:kept_bytes])
    assert answer() == 42
    made = library.stat().st_mtime_ns
    assert answer() == 42 and library.stat().st_mtime_ns == made


def test_a_cache_that_cannot_be_made_is_done_without(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    with pytest.warns(reprolab.ReprolabWarning, match="cannot be written.*XDG_CACHE_HOME"):
        assert answer() == 42


def test_another_compiler_or_basix_gets_another_entry(tmp_path, monkeypatch):
    def folder(compiler):
        with cache_entry("form", "key", [compiler]) as found:
            return found

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    first = folder("cc")
    assert folder("cc") == first != folder("c++")
    monkeypatch.setattr(basix, "__version__", "99")
    assert folder("cc") != first
