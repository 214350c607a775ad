"""The manual builds, its examples run and print what it shows, and each public name has one."""

import ast
import doctest
import inspect
import re
import shutil
import subprocess
import sys

import control as ct
import numpy as np
import pytest
from numpydoc.docscrape import NumpyDocString

import stochbilin as sb
from docs import pages

from .data import ROOT

each_page = pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)


@pytest.mark.parametrize("page", [*filter(pages.blocks, pages.PAGES)], ids=lambda page: page.name)
def test_examples_run_in_order(page):
    assert pages.run(page) == []


def test_a_wrong_output_or_a_missing_figure_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nprint(1)\n```\n\n```text\n2\n```\n\n![A plot](plot.png)\n")
    assert len(pages.run(page)) == 2


@each_page
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([\w./-]+\.\w+|LICENSE)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@each_page
def test_formulas_survive_a_git_host(page):
    """Its Markdown takes the backslash from punctuation, except in a fenced formula."""
    prose = re.sub(r"^```.*?^```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.M | re.S)
    assert "$$" not in prose
    assert [it for it in re.findall(r"\$[^$]+\$", prose) if re.search(r"\\\W|[*|\n]", it)] == []


def test_the_messages_that_are_explained_exist():
    nodes = (ast.walk(ast.parse(f.read_text("utf-8"))) for f in ROOT.glob("stochbilin/**/*.py"))
    texts = "\n".join(str(it.value) for walk in nodes for it in walk if type(it) is ast.Constant)
    quoted = re.findall("“(.*?)”", (ROOT / "docs/errors.md").read_text("utf-8"))
    assert quoted and [words for words in quoted if words not in texts] == []


def test_manual_builds_without_warnings(tmp_path):
    """The gallery's scripts have their own test, so they are not run again."""
    for folder in ("docs", "examples"):
        built = shutil.ignore_patterns("_build", "gallery")
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=built)
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-D", "plot_gallery=0", "docs", "html"]
    assert subprocess.run(command, cwd=tmp_path).returncode == 0
    assert "reduce_h2" in (tmp_path / "html/api/bilinear.html").read_text("utf-8")
    assert "gallery/heated_block.html" in (tmp_path / "html/large-models.html").read_text("utf-8")
    reference = "".join(page.read_text("utf-8") for page in tmp_path.glob("html/api/*.html"))
    assert [name for name in sb.__all__ if f'stochbilin.{name}"' not in reference] == []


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
    public = {name: it for name, it in DOCUMENTED.items() if ":meta private:" not in it.__doc__}
    assert [name for name, item in public.items() if ">>>" not in item.__doc__] == []


def test_each_docstring_describes_its_own_parameters():
    for name, item in DOCUMENTED.items():
        if inspect.isfunction(item) or inspect.ismethod(item):
            entries = NumpyDocString(inspect.getdoc(item))["Parameters"]
            described = {word.strip(" *") for it in entries for word in it.name.split(",")}
            wanted = set(inspect.signature(item).parameters) - {"self", "args", "kwargs"}
            assert wanted <= described, name
            assert not any(it.desc[0].startswith(("As in", "As for")) for it in entries), name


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
