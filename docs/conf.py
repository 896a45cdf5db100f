"""Sphinx's settings for the manual. `scripts/docs` builds it."""

import warnings
from pathlib import Path
from typing import Any

import fastprox

project, release, html_title = "fastprox", fastprox.__version__, "fastprox"
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["gallery", "site", "templates"]
templates_path = ["templates"]
html_theme, html_show_copyright, html_show_sourcelink = "furo", False, False
default_role = "literal"  # docstrings put code between single backticks

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
copybutton_exclude = ".linenos, .gp, .go"

autodoc_typehints, numpydoc_show_class_members = "none", False
# scikit-learn's plumbing, whose docstrings refer to its own manual.
autosummary_context = {"plumbing": ("get_metadata_routing", "get_params", "set_params")}

sphinx_gallery_conf = {
    "examples_dirs": "gallery",
    "gallery_dirs": "examples",
    "filename_pattern": ".",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "reset_modules": ("matplotlib",),
}
# Our warnings, a ConvergenceWarning among them, point at the analysis that caused them.
warnings.filterwarnings("error", category=UserWarning, module="__main__")


def _write_reference(app: Any, config: Any) -> None:
    """List every public name, so that autosummary gives each a page."""
    lines = ["Reference", "=========", ""]
    for name in ("", *fastprox._SUBMODULES):
        module = getattr(fastprox, name) if name else fastprox
        lines += [module.__name__, "-" * len(module.__name__), ""]
        lines += [f".. currentmodule:: {module.__name__}", ""]
        lines += [".. autosummary::", "   :toctree:", "   :nosignatures:", ""]
        lines += [*(f"   {member}" for member in module.__all__), ""]
    folder = Path(app.srcdir, "reference")
    folder.mkdir(exist_ok=True)
    (folder / "index.rst").write_text("\n".join(lines))


def setup(app: Any) -> None:
    app.connect("config-inited", _write_reference)
