"""Whatever goes wrong with the kernels' cache on disk costs only the time to compile."""

import shutil
import signal
from contextlib import contextmanager

import numba
import pytest

from forward_pp.runtime import compiled


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compiled._OptionalCache, "explained", False)
    return tmp_path / "cache"


def new_kernel():
    """The same kernel each time, as a new process would find it."""

    def doubled(number):
        return 2 * number

    return compiled.kernel(doubled)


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
