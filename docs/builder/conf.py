"""Sphinx's settings. The site loads nothing from the network."""

import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx_gallery.scrapers import figure_rst

import splitpsf

project, release, copyright = "splitpsf", splitpsf.__version__, "The splitpsf authors"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
default_role, smartquotes = "literal", False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
# The gallery's settings hold a function, which Sphinx cannot keep for a later build.
suppress_warnings = ["config.cache"]

html_theme, html_title = "furo", f"splitpsf {release}"
html_static_path, html_css_files = ["static"], ["site.css"]
html_math_renderer, html_copy_source = "mathml", False


def saved_pictures(block, variables, settings):
    """Collect the pictures that an example has saved beside itself."""
    pictures = sorted(Path(variables["src_file"]).parent.glob("*.png"))
    paths = [shutil.move(each, next(variables["image_path_iterator"])) for each in pictures]
    return figure_rst(paths, settings["src_dir"])


sphinx_gallery_conf = {
    "examples_dirs": "../scripts",
    "gallery_dirs": "examples",
    "filename_pattern": r"\.py$",
    "image_scrapers": (saved_pictures,),
    "within_subsection_order": "FileNameSortKey",
    "backreferences_dir": "uses",
    "doc_module": ("splitpsf",),
    "prefer_full_module": {"splitpsf"},
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "min_reported_time": float("inf"),
    "capture_repr": (),
}


def _typeset(display):
    """Return a visitor that writes a formula as MathML, which browsers set without a script."""

    def visit(writer, node):
        writer.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", _typeset("inline"), _typeset("block"))
