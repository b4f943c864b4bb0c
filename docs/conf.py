"""Sphinx settings. Build the manual with ``make docs``."""

import pygeesel

project = "pygeesel"
release = pygeesel.__version__
author = "The pygeesel developers"
copyright = "2026, the pygeesel developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
html_theme = "furo"

autodoc_default_options = {"member-order": "bysource"}
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
