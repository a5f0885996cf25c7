"""Any fault of the cache of compiled kernels is a miss."""

import errno
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest

import torch_ogstv
from torch_ogstv._kernels import notice
from torch_ogstv._kernels.cpu.jit import kernel
from torch_ogstv._kernels.cpu.launch import launch

from processes import python

pytestmark = pytest.mark.slow


def double(first, last, values):
    for i in range(first, last):
        values[i] *= 2


def cache_hits():
    """Of a kernel that is new to this process, once it has given the right result."""
    fresh = kernel(double)
    values = np.arange(3.0)
    launch(fresh, 3, 1, values)
    assert values.tolist() == [0, 2, 4]
    return sum(fresh.stats.cache_hits.values())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    numba.config.reload_config()
    yield tmp_path
    monkeypatch.undo()
    numba.config.reload_config()


DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "one bit flipped": lambda content: content[:999] + bytes([content[999] ^ 1]) + content[1000:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(damage, folder):
    assert [cache_hits(), cache_hits()] == [0, 1]
    (path,) = folder.rglob("*.kernel")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [cache_hits(), cache_hits()] == [0, 1]


def test_a_long_compilation_says_so_once(folder, monkeypatch, caplog):
    monkeypatch.setattr(notice, "_said", threading.Event())
    monkeypatch.setattr(notice, "_PATIENCE", 1000)
    launch(kernel(double), 3, 1, np.zeros(3, np.int64))
    assert caplog.messages == []

    monkeypatch.setattr(notice, "_PATIENCE", 0)
    for dtype in (np.float32, np.float64):
        launch(kernel(double), 3, 1, np.zeros(3, dtype))
    (record,) = caplog.records
    assert record.name == "torch_ogstv"
    assert "compiling its CPU kernels" in record.getMessage()


def test_a_full_disk_leaves_nothing_behind(folder, monkeypatch):
    def write_a_little(path, content):
        path.write_text("a little")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_a_little)
    assert [cache_hits(), cache_hits()] == [0, 0]
    assert not [path for path in folder.rglob("*") if path.is_file()]


def test_processes_can_compile_at_once(tmp_path):
    def solve(dtype):
        code = f"""
bands = [torch.tensor(x, dtype=torch.{dtype}) for x in ([1], [2, 2], [1], [4, 5])]
print(F.solve_tridiagonal(*bands).tolist())
"""
        return python(code, NUMBA_CACHE_DIR=tmp_path)

    with ThreadPoolExecutor(2) as pool:
        for _ in ("cold", "warm"):
            assert set(pool.map(solve, ("float32", "float64"))) == {"[1.0, 2.0]"}
            assert len(list(tmp_path.rglob("*.kernel"))) == 2


def test_a_constant_from_another_file_is_not_stale(tmp_path):
    package = Path(torch_ogstv.__file__).parent
    shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    code = "print(F.tv2d(torch.tensor([[0.0, 1.0]]), 0.9, iters=1)[0, 0].item())"
    assert python(code, cwd=tmp_path) == "0.125"
    source = tmp_path / package.name / "_kernels/portable/fista.py"
    source.write_text(
        source.read_text("utf-8").replace("1 / (4 * axes)", "1 / (8 * axes)"), "utf-8"
    )
    assert python(code, cwd=tmp_path) == "0.0625"
