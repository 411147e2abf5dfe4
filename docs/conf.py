"""Sphinx settings. The pictures are drawn at each build, by the code that the pages show."""

import os
import re
from pathlib import Path

import lmmformula

project, release = "lmmformula", lmmformula.__version__
copyright = "2026, the lmmformula developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
exclude_patterns = ["_build"]
html_theme, html_title = "furo", "lmmformula"
default_role = "code"
autodoc_typehints, autodoc_member_order = "none", "groupwise"
numpydoc_show_class_members = False


def draw_pictures(app):
    os.environ["MPLBACKEND"] = "Agg"
    page = (Path(app.srcdir) / "getting-started.md").read_text(encoding="utf-8")
    names = {"print": lambda *values: None}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    folder = Path(app.srcdir) / "_build" / "pictures"
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("densities", "weights", "diagnostics"):
        names[name].savefig(folder / f"{name}.png", dpi=110)


def setup(app):
    app.connect("builder-inited", draw_pictures)
