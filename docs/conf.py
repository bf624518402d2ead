"""The manual as a site, built by `make manual`. Its source is the whole project, so links work as in a clone."""

import re
from pathlib import Path
from typing import Any

from pandapower_impid import __version__

ROOT = Path(__file__).parents[1]
TUTORIALS = sorted(f"tutorials/{path.stem}" for path in ROOT.glob("tutorials/*.ipynb"))
# The sidebar. A page of docs/ that is not named here appears under "More".
SECTIONS = {
    "Start": "../README what-to-ask-for command-line",
    "Tutorials": " ".join(f"../{name}" for name in TUTORIALS),
    "Input": "nets gis measurements timing three-phase few-meters topology",
    "Before a fit": "identifiability simulation accuracy",
    "Results": "results report mistakes planning storage",
    "Running": "many-feeders gpu benchmarks",
    "Reference": "api findings glossary",
    "Inside": "model posterior polytope architecture",
}

project, release = "pandapower_impid", __version__
root_doc = "docs/index"
include_patterns = ["README.md", "docs", "docs/**", "tutorials", "tutorials/*.ipynb"]
exclude_patterns = [".*", "**/.*", "build"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
nb_execution_mode = "off"  # the tests run the notebooks

default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_show_copyright = html_copy_source = False
html_extra_path = ["_site/index.html"]
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]


def _navigation() -> str:
    sections = {caption: names.split() for caption, names in SECTIONS.items()}
    named = {"index", *(name for names in sections.values() for name in names)}
    sections["More"] = sorted({path.stem for path in ROOT.glob("docs/*.md")} - named)
    text = ""
    for caption, names in sections.items():
        if pages := [name for name in names if name.startswith("../") or (ROOT / f"docs/{name}.md").exists()]:
            entries = "\n".join(pages).replace("../README", "Overview <../README>")
            text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"
    return text


def _adapt(_: Any, page: str, source: list[str]) -> None:
    """What only the site needs stays out of the pages. It has no page for a folder."""
    if page == root_doc:
        source[0] += _navigation()
    source[0] = source[0].replace("tutorials/)", f"{TUTORIALS[0]}.ipynb)")


def _close_literals(*arguments: Any) -> None:
    """reStructuredText wants an escaped space between a `name` and a plural s."""
    lines = arguments[-1]
    lines[:] = [re.sub(r"(`\w+`)s\b", r"\1\\ s", line) for line in lines]


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _close_literals)
    app.connect("source-read", _adapt)
