"""The settings of the manual's site, which ``./dev docs`` builds."""

from importlib import metadata

project = "packconv"
release = metadata.version(project)

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
nitpicky = True
smartquotes = False  # quotation marks often enclose a value to type
myst_heading_anchors = 4  # so that a link to a heading works on the site as it does on GitHub

default_role = "autolink"  # a name in backquotes is a link if the reference has it
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
# A public name must have a docstring that describes each parameter and what is returned.
numpydoc_validation_checks = {"GL06", "GL07", "GL08", "PR01", "PR02", "PR07", "RT01", "RT03"}

html_theme = "furo"
html_title = "packconv"
html_show_copyright = False
html_copy_source = False
