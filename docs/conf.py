"""The manual as a site: sphinx-build -W docs runs/site"""

import tfp_salmonid

project, release = "tfp-salmonid", tfp_salmonid.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
autodoc_member_order, autodoc_typehints = "bysource", "none"
# The models' docstrings lay out their equations as indented text.
default_role, napoleon_use_ivar = "literal", True
html_show_copyright = False
html_theme_options = {"page_width": "1150px", "sidebar_width": "240px"}
