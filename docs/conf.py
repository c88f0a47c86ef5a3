"""Sphinx settings. Build the manual with `sphinx-build docs site`."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "jaxrel"
extensions = ["myst_parser", "reference"]
nitpicky = True
default_role = "literal"  # docstrings mark code with single backticks
myst_heading_anchors = 3
maximum_signature_line_length = 110
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_theme_options = {"light_css_variables": {"code-font-size": "76%"}}  # fits code of 94 columns
html_show_copyright = False
