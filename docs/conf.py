"""The site, which `nox -s docs` builds."""

import re
import warnings

import xpmc

project, release = "xpmc", xpmc.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autosummary", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build", "gallery"]
myst_heading_anchors = 3
default_role = "py:obj"

autodoc_typehints = "none"  # the docstrings give them in words
add_module_names = False
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
templates_path = ["_templates"]

sphinx_gallery_conf = {
    "examples_dirs": "gallery",
    "gallery_dirs": "_gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
    "capture_repr": (),
}

html_theme = "pydata_sphinx_theme"
html_title = "xpmc"
html_show_copyright = html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 6, "show_toc_level": 2}
html_static_path, html_css_files = ["_static"], ["site.css"]
html_sidebars = {"tutorial": [], "choosing": []}


def link_to_the_built_gallery(app, name, source):
    """In the repository, those links lead to the folder of scripts."""
    source[0] = re.sub(r"\]\(gallery\)", "](_gallery/index.rst)", source[0])


def setup(app):
    warnings.simplefilter("error", xpmc.ReliabilityWarning)  # in the gallery
    app.connect("source-read", link_to_the_built_gallery)
