"""The site: ``sphinx-build -W docs build/site``, with the ``docs`` extra."""

import sys
from pathlib import Path

import torch_ogstv

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "torch_ogstv"
release = torch_ogstv.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "gallery",
    "mathml",
    "reference",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "any"  # A name in single backticks has to be a public one.
autodoc_typehints = "none"  # The descriptions say more than the types do.
autodoc_inherit_docstrings = False
autosummary_generate = False
napoleon_custom_sections = ["Shape"]
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries = False

html_theme = "furo"
html_title = f"torch_ogstv {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
