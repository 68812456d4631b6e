"""Sphinx configuration."""

import logging

import skqle

# The theme's highlighter turns on all INFO messages, and these give one for every step of a run.
for simulator in ("msprime", "MESA"):
    logging.getLogger(simulator).setLevel(logging.WARNING)

project = "skqle"
copyright = "2026, the skqle developers"
release = skqle.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_heading_anchors = 2

autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {
    "members": True,
    "exclude-members": "set_fit_request, set_predict_request, set_score_request, "
    "get_metadata_routing, set_output",
}
napoleon_use_ivar = True
default_role = "literal"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
}
