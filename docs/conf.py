"""Settings for Sphinx."""

import re

import stochbilin

project = "stochbilin"
author = "The stochbilin developers"
copyright = author
release = stochbilin.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
default_role = "code"
html_theme = "furo"
html_title = project
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}  # so 100 columns fit

# Git hosts typeset these two forms of a formula too.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",  # run every script
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "capture_repr": (),
    "download_all_examples": False,
    "notebook_extensions": set(),
    "remove_config_comments": True,
    "write_computation_times": False,
}


def _link_to_gallery(app, name, source):
    """A page links to a script, which works on a Git host. Here that leads to the script's page."""
    text = source[0].replace("](../examples/README.rst)", "](gallery/index.rst)")
    source[0] = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](gallery/\1.rst)", text)


def setup(app):
    app.connect("source-read", _link_to_gallery)
