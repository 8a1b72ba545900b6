"""Settings for Sphinx, which builds the manual as a site. Run `python3 scripts/build_manual.py`."""

import napari_potts

project = "napari-potts"
author = "The napari-potts contributors"
release = napari_potts.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3  # so that links to headings work as they do in a repository's viewer
default_role = "py:obj"  # a name in backticks becomes a link if it is public

autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"napari-potts {release}"
html_show_copyright = False
html_copy_source = False
