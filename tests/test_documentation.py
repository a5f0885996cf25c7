"""The code in the manual and the examples runs."""

import importlib
import re
import runpy
from pathlib import Path

import pytest
import scipy.signal
import torch
from PIL import Image

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
PAGES += [pytest.param(x, marks=pytest.mark.slow) for x in sorted(ROOT.glob("docs/tutorials/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_manual(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(code, page.name, "exec"), names)
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.fixture
def recipe(tmp_path, monkeypatch):
    """That for change points, to which the manual points."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module("change_points").change_points


@pytest.mark.parametrize(
    ("n", "stretch", "height", "records"), [(100_000, 50, 5.0, 1), (12_000, 1000, 1.5, 30)]
)
def test_the_recipe_for_change_points(n, stretch, height, records, recipe):
    true = torch.arange(stretch, n, stretch)
    hits = claims = 0
    for y in height * (torch.arange(n) // stretch % 2) + torch.randn(records, n):
        found = recipe(y)
        hits += int(((found[:, None] - true).abs() <= 5).any(0).sum())
        claims += len(found)
    assert hits >= 0.95 * records * len(true)
    assert hits >= 0.95 * claims


def test_the_recipe_for_change_points_finds_none_in_noise(recipe):
    assert len(recipe(torch.randn(100_000))) == 0


@pytest.mark.parametrize("correlation", [0.5, 0.9, 0.98])
def test_the_recipe_for_change_points_allows_for_correlated_noise(correlation, recipe):
    noise = torch.tensor(scipy.signal.lfilter([1], [1, -correlation], torch.randn(2000).numpy()))
    y = noise / noise.std() + 4 * (torch.arange(2000) // 500 % 2)
    assert len(recipe(noise)) == 0
    torch.testing.assert_close(recipe(y), torch.tensor([500, 1000, 1500]), rtol=0, atol=5)
    assert len(recipe(y, sigma=0.3)) > 3


@pytest.mark.parametrize("noise", [0, 0.1, 0.2, 0.3])
def test_the_recipe_for_change_points_on_a_rounded_sensor(noise, recipe):
    y = (20 + 3 * (torch.arange(1000) >= 500) + noise * torch.randn(1000)).round()
    assert recipe(y).tolist() == [500]


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("examples/[a-z]*.py")), ids=lambda path: path.stem
)
def test_examples(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")
    with Image.open(f"{script.stem}.png") as figure:
        assert figure.convert("L").getextrema()[0] < 50
