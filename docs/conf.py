"""Sphinx's settings. ``make docs`` builds the site."""

project = "qtorch"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
autodoc_default_options = {"members": True}
html_domain_indices = False
autodoc_inherit_docstrings = False
autodoc_typehints = "none"


def _escape_moduli(app, what, name, value, options, lines):
    """In reStructuredText, |q| would be a substitution."""
    lines[:] = [line if ">>>" in line else line.replace("|", r"\|") for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", _escape_moduli)
