"""Every example in the docs, and every experiment at a small size."""

import importlib.util
import re
import runpy
import sys

import pytest
from helpers import ROOT

PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
SCRIPTS = sorted(set(ROOT.glob("experiments/*.py")) - {ROOT / "experiments/common.py"})
pytestmark = pytest.mark.float32


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    pattern = r'```(\w+)(?: title="(.+?)")?\n(.*?)```'
    for language, title, code in re.findall(pattern, page.read_text(), re.DOTALL):
        if title:
            (tmp_path / title).write_text(code)
        elif language == "python":
            if code.startswith("import gymnax") and not importlib.util.find_spec("gymnax"):
                continue  # It does not yet support the newest JAX.
            exec(compile(code, str(page), "exec"), names)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_experiment(script, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--out", str(tmp_path)])
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")
    assert len(list(tmp_path.glob("figure*.png"))) >= 1
