"""The manual builds, its examples run, and each public name has one."""

import doctest
import inspect
import re
import subprocess
import sys

import control as ct
import numpy as np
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


def documented():
    """Return our public classes, functions, methods and properties by name, each text once."""
    found = {name: getattr(module, name) for module in (sb, sb.models) for name in module.__all__}
    for name, owner in [pair for pair in found.items() if inspect.isclass(pair[1])]:
        for key, member in vars(owner).items():
            if key == "__getitem__" or not key.startswith("_"):
                found[f"{name}.{key}"] = (
                    member if isinstance(member, property) else getattr(owner, key)
                )
    ours = {name: it for name, it in found.items() if callable(it) or isinstance(it, property)}
    return dict({it.__doc__ or name: (name, it) for name, it in ours.items()}.values())


DOCUMENTED = documented()


def test_each_public_name_has_an_example():
    called = {name: item for name, item in DOCUMENTED.items() if callable(item)}
    assert [name for name, item in called.items() if ">>>" not in (item.__doc__ or "")] == []


@pytest.mark.parametrize(
    "name", [key for key, it in DOCUMENTED.items() if ">>>" in (it.__doc__ or "")]
)
def test_examples_in_docstrings(name, tmp_path, monkeypatch):
    """doctest does not find these by itself, since they show as members of the package."""
    monkeypatch.chdir(tmp_path)
    names = {"ct": ct, "np": np, "sb": sb}
    examples = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__, names, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(examples, out=sys.stderr.write).failed == 0
