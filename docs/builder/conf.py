"""Sphinx's settings. The site loads nothing from the network."""

import html
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import ziamath
from docutils import nodes
from sphinx_gallery.scrapers import figure_rst
from sphinx_gallery.sorting import ExplicitOrder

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
default_role, smartquotes_action = "literal", "D"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = napoleon_attr_annotations = False
# The gallery's settings hold a function, which Sphinx cannot keep for a later build.
suppress_warnings = ["config.cache"]

html_theme, html_title = "furo", f"splitpsf {release}"
html_static_path, html_css_files = ["static"], ["site.css"]
html_math_renderer, html_copy_source = "drawn", False
html_show_search_summary = False  # Excerpts are fetched, which a page opened as a file may not do.


def saved_pictures(block, variables, settings):
    """Collect the pictures that an example has saved beside itself."""
    plt.close("all")
    pictures = sorted(Path(variables["src_file"]).parent.glob("*.png"))
    paths = [shutil.move(each, next(variables["image_path_iterator"])) for each in pictures]
    return figure_rst(paths, settings["src_dir"])


# The simplest come first, and the microscope's last.
_FIRST = "poisson_tv swap_regularisers stars_and_sky inpainting tomography undersampled_mri"
_LAST = "psf_models engineered_psf deconvolve_filaments localise_a_movie varying_blur multi_bead"
_ORDER = [name if name == "*" else f"{name}.py" for name in f"{_FIRST} * {_LAST}".split()]

sphinx_gallery_conf = {
    "examples_dirs": "../scripts",
    "gallery_dirs": "examples",
    "filename_pattern": r"\.py$",
    "image_scrapers": (saved_pictures,),
    "within_subsection_order": ExplicitOrder(_ORDER),
    "thumbnail_size": (600, 260),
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


def _typeset(*, inline):
    """Return a visitor that draws a formula as SVG, which needs neither a script nor a font."""

    def visit(writer, node):
        formula = ziamath.Latex(node.astext(), size=17, inline=inline, color="currentColor")
        # The picture has a margin of one pixel.
        tag, lift = ("span", formula.getyofst() - 1) if inline else ("div", 0)
        writer.body.append(
            f'<{tag} class="formula" role="img" aria-label="{html.escape(node.astext())}" '
            f'style="vertical-align: {lift:.1f}px">{formula.svg()}</{tag}>'
        )
        raise nodes.SkipNode

    return visit, None


def setup(app):
    ziamath.config.svg2, ziamath.config.precision = False, 2
    app.add_html_math_renderer("drawn", _typeset(inline=True), _typeset(inline=False))
