"""Sphinx settings."""

import sys
from pathlib import Path

import pdlops

sys.path.insert(0, str(Path(__file__).parent))

project = "pdlops"
author = copyright = "The pdlops developers"
release = pdlops.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",  # copies MathJax beside the pages, so formulas need no network
    "gallery",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["gallery.css"]
