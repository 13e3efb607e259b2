"""Sphinx's settings. The site fetches nothing, and its search works from a plain folder."""

from frft_dask import __version__

project, release, html_title = "frft_dask", __version__, "frft_dask"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright, html_show_sphinx, html_copy_source = "furo", False, False, False
html_static_path, html_css_files = ["style"], ["tables.css"]

myst_heading_anchors = 3
highlight_language = "text"

default_role = "py:obj"
add_module_names = False
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_google_docstring, napoleon_use_rtype, napoleon_use_param, napoleon_use_ivar = False, False, False, True
