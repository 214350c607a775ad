"""Settings for Sphinx."""

import stochbilin

project = "stochbilin"
author = "The stochbilin developers"
copyright = author
release = stochbilin.__version__

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
