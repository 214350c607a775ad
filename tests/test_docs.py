"""The manual builds, its examples run, and each public name has one."""

import inspect
import re
import subprocess
import sys

import pytest

import stochbilin as sb

from .data import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
def test_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    assert names["sb"] is sb


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([\w./-]+\.\w+|LICENSE)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", str(ROOT / "docs"), str(tmp_path)]
    assert subprocess.run(command).returncode == 0
    assert "reduce_h2" in (tmp_path / "api.html").read_text("utf-8")


def test_each_public_name_has_an_example():
    public = [getattr(module, name) for module in (sb, sb.models) for name in module.__all__]
    public = [item for item in public if callable(item)]
    for owner in filter(inspect.isclass, list(public)):
        methods = inspect.getmembers(owner, inspect.isroutine)
        public += [method for name, method in methods if not name.startswith("_")]
    ours = [
        item for item in public if (getattr(item, "__module__", "") or "").startswith("stochbilin")
    ]
    assert [item.__qualname__ for item in ours if ">>>" not in (item.__doc__ or "")] == []
