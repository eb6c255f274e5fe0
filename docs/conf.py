"""Sphinx's settings for the manual: ``make docs``."""

import sys
from pathlib import Path

import gsf

sys.path.insert(0, str(Path(__file__).with_name("_site")))

project, release = "gaussian-sum-filter", gsf.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "formulas",
    "gallery",
    "links",
]
exclude_patterns = ["_build", "_site"]
nitpicky = True

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
highlight_language = "text"

# The docstrings give each argument's type with its shape, in words.
default_role = "literal"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [(name, "params_style") for name in ("Attributes", "Raises", "Warns")]
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", project
html_static_path, html_css_files = ["_site/static"], ["manual.css"]
html_copy_source = html_show_copyright = False
html_math_renderer = "mathml"
