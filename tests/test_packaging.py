import ast
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import torch_ogstv

ROOT = Path(__file__).parents[1]
ROOMS = [
    *("_terms", "_kernels", "_ops", "_solvers", "_problems", "_estimation", "functional"),
    *("_modules", "models", "adapters", "_cli"),
]


def imported_rooms(path):
    depth = len(path.relative_to(ROOT).parts) - 1
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            yield from [node.module.split(".")[0]] if node.module else [x.name for x in node.names]


def test_imports_point_down():
    for level, room in enumerate(ROOMS):
        for path in (ROOT / "torch_ogstv" / room).rglob("*.py"):
            assert not set(imported_rooms(path)) & set(ROOMS[level + 1 :]), path


def test_only_the_operators_import_kernels():
    paths = (ROOT / "torch_ogstv").rglob("*.py")
    assert {path.parent.name for path in paths if "_kernels" in imported_rooms(path)} == {"_ops"}


@pytest.mark.parametrize("room", ["models", "adapters", "_cli"])
def test_the_packages_own_users_reach_no_solver_and_no_operator(room):
    for path in (ROOT / "torch_ogstv" / room).rglob("*.py"):
        assert not set(imported_rooms(path)) & {"_ops", "_solvers"}, path


@pytest.mark.slow
def test_wheel_runs_where_nothing_is_writable(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    wheel = tmp_path / f"torch_ogstv-{torch_ogstv.__version__}-py3-none-any.whl"
    with zipfile.ZipFile(wheel) as archive:
        assert "torch_ogstv/py.typed" in archive.namelist()
        archive.extractall(site := tmp_path / "site")

    # Files in the place of the cache folders stop root too, which permissions would not.
    for package in list(site.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    (blocked := tmp_path / "home").touch()
    environment = os.environ | {
        "PYTHONPATH": str(site),
        "HOME": str(blocked),
        "XDG_CACHE_HOME": str(blocked),
        "NUMBA_CACHE_DIR": "",
    }
    code = (
        "import torch, torch_ogstv.models as models;"
        "y = torch.rand(1, 3, 9, 9);"
        "models.OGSNet.pretrained('grey').restore(y[:, :1], mask=y[0, 0] > 0.5);"
        "models.OGSNet.pretrained('rgb').restore(y, mask=y > 0.5);"
        "print(models.__file__, models.OGSNet.pretrained()(torch.rand(1, 1, 9, 9), "
        "0.1).isfinite().all())"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True
    )
    assert output.startswith(str(site))
    assert "True" in output
