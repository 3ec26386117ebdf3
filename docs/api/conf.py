"""Sphinx settings for the API reference. Build it with ``make docs``."""

import dolfinx_enkf

project = "dolfinx_enkf"
release = dolfinx_enkf.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True  # or an attribute that is also a property would be listed twice
toc_object_entries_show_parents = "hide"
html_show_copyright = False
html_theme_options = {"page_width": "1100px"}
