"""Build with: sphinx-build -W docs build/site"""

import re

import dask

from sklearn_wbsgd import __version__

# The theme logs at INFO, which would print every message of the example's cluster.
dask.config.set({"logging": {"distributed": "warning"}})

project = "sklearn-wbsgd"
release = __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
source_suffix = [".rst", ".md"]
html_theme = "furo"
html_show_copyright = False
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
strip_signature_backslash = True  # lets napoleon keep the trailing underscores of attributes
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "ExampleTitleSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
}


def link_to_gallery(app, name, source):
    """Pages link to the scripts, to be read in a clone. The site has a page for each."""
    source[0] = re.sub(r"\]\(examples/(\w+)\.py\)", r"](gallery/\1.rst)", source[0])


def setup(app):
    app.connect("source-read", link_to_gallery)
