"""Sphinx's settings. ``make docs`` builds the site."""

import re

import qtorch

project = "qtorch"
release = qtorch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"qtorch {release}"
html_show_copyright = False
myst_heading_anchors = 3
autodoc_default_options = {"members": True}
html_domain_indices = False
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
napoleon_custom_sections = ["Shape"]


def _escape_mathematics(app, what, name, value, options, lines):
    """In reStructuredText's prose, |q| would be a substitution."""
    literal_below = None  # the indent of the line that opened a literal block
    for place, line in enumerate(lines):
        indent = len(line) - len(line.lstrip())
        if literal_below is not None and (not line.strip() or indent > literal_below):
            continue
        literal_below = indent if line.endswith("::") else None
        if not line.lstrip().startswith((">>>", "...")):
            lines[place] = re.sub(r"(``.*?``)|\|", lambda found: found[1] or r"\|", line)


def setup(app):
    app.connect("autodoc-process-docstring", _escape_mathematics)
