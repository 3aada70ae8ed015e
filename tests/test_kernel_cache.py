"""Whatever goes wrong with the kernels' cache on disk costs only the time to compile."""

import os
import shutil
import signal
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numba
import pytest

from forward_pp.runtime import compiled
from forward_pp.runtime.cache import DiskCache


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(DiskCache, "explained", False)
    return tmp_path / "cache"


def new_kernel():
    """The same kernel each time, as a new process would find it."""

    def doubled(number):
        return 2 * number

    return compiled.kernel(doubled).compiled


def loads_from_disk():
    doubled = new_kernel()
    assert doubled(21) == 42
    return bool(doubled.stats.cache_hits)


@contextmanager
def disk_with_room_for(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_full_disk_is_reported_once_and_leaves_no_files(cache, capsys):
    first, second = new_kernel(), new_kernel()
    with disk_with_room_for(0):
        assert (first(21), second(0.25)) == (42, 0.5)
    assert capsys.readouterr().err.count(f"cannot be saved in {cache}") == 1
    assert not list(cache.glob("*/*"))
    assert [loads_from_disk(), loads_from_disk()] == [False, True]


def test_index_saved_without_its_code_does_not_load_older_code(cache, capsys):
    new_kernel()(21)
    (index,) = cache.rglob("*.nbi")
    room = index.stat().st_size + 500
    index.unlink()
    with disk_with_room_for(room):
        assert new_kernel()(0.25) == 0.5
    assert "cannot be saved" in capsys.readouterr().err
    assert new_kernel()(0.25) == 0.5


@pytest.mark.parametrize("share", [0, 0.5])
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_truncated_file_is_replaced(cache, pattern, share):
    new_kernel()(21)
    (file,) = cache.rglob(pattern)
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    assert [loads_from_disk(), loads_from_disk()] == [False, True]


@pytest.mark.parametrize("can_be_made_again", [True, False])
def test_folder_that_vanishes_after_the_import(cache, can_be_made_again):
    doubled = new_kernel()
    shutil.rmtree(cache)
    if not can_be_made_again:
        cache.touch()  # stops root too, which permissions would not
    assert doubled(21) == 42
    assert bool(list(cache.parent.rglob("*.nbc"))) == can_be_made_again


def test_index_that_can_be_neither_read_nor_removed(cache):
    new_kernel()(21)
    (index,) = cache.rglob("*.nbi")
    index.unlink()
    index.mkdir()
    assert not loads_from_disk()


@contextmanager
def as_a_reader_of(folder):
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o555)
    is_root = os.geteuid() == 0  # whom permissions would not stop
    if is_root:
        os.seteuid(65534)
    try:
        yield
    finally:
        if is_root:
            os.seteuid(0)
        for path in (folder, *folder.rglob("*")):
            path.chmod(0o755)


@pytest.mark.skipif(os.name != "posix", reason="it needs permissions")
def test_a_read_only_cache_is_used(monkeypatch):
    with tempfile.TemporaryDirectory() as name:  # another user could not enter pytest's own
        monkeypatch.setattr(numba.config, "CACHE_DIR", name)
        (writer := new_kernel())(21)
        function = writer.py_func
        files = sorted(Path(name).rglob("*.nb?"))
        with as_a_reader_of(Path(name)):
            with pytest.raises(PermissionError):
                (files[0].parent / "another").touch()
            reader = DiskCache(function)
        assert reader.cache_path != files[0].parent and reader.has_code
        doubled = new_kernel()
        doubled._cache = reader
        assert doubled(21) == 42 and doubled.stats.cache_hits


def test_two_signatures_share_no_file(cache):
    """Two processes that save to one index can both name their code `1.nbc`."""
    doubled = new_kernel()
    assert (doubled(21), doubled(0.25)) == (42, 0.5)
    assert len(list(cache.rglob("*.nbi"))) == len(list(cache.rglob("*.1.nbc"))) == 2


def test_code_for_another_machine_is_kept_but_does_not_count(cache, monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr("forward_pp.runtime.cache._machine", lambda: "another")
        new_kernel()(21)
    assert not new_kernel()._cache.has_code and not loads_from_disk()
    assert new_kernel()._cache.has_code and len(list(cache.rglob("*.nbc"))) == 2
