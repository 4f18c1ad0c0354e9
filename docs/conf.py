"""Builds the manual as a site: `sphinx-build -W docs site`."""

from importlib.metadata import version as installed_version

project = "weakspot"
release = installed_version("weakspot")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4  # the same anchors as on GitHub, so a link works in both places
default_role = "code"  # docstrings put code between single backticks
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_class_signature = "separated"

html_theme = "furo"
html_title = f"weakspot {release}"
html_copy_source = False
html_show_copyright = False
