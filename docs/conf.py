"""Sphinx settings."""

from importlib import metadata

project = "pdlops"
author = copyright = "The pdlops developers"
release = metadata.version("pdlops")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
html_theme = "furo"
