"""Every example in the docs, and every experiment at a small size."""

import runpy
import sys

import pytest
from helpers import ROOT, run_page

PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text() and page.stem != "building-blocks"  # It has its own test.
]
SCRIPTS = sorted(set(ROOT.glob("experiments/*.py")) - {ROOT / "experiments/common.py"})
pytestmark = pytest.mark.float32


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_experiment(script, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--out", str(tmp_path)])
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")
    assert len(list(tmp_path.glob("figure*.png"))) >= 1
