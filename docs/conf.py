"""The site. Its sources are the whole checkout, so that links work both there and in a forge.

Build it with `python -m sphinx -W -c docs . build/site`.
"""

import shutil
from pathlib import Path

from sphinx.application import Sphinx

import tensorly_mrcpd

project = html_title = "tensorly-mrcpd"
author = copyright = "the tensorly-mrcpd developers"
release = tensorly_mrcpd.__version__

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**", "notebooks/*.ipynb"]
default_role = "py:obj"
myst_heading_anchors = 3
# The notebooks keep their outputs, and notebooks/run.py tests them.
nb_execution_mode = "off"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_theme_options = {"navbar_align": "left", "secondary_sidebar_items": ["page-toc"]}
html_sidebars = {"README": [], "CHANGELOG": [], "docs/reference": []}
html_copy_source = False

_CONTENTS = """
```{toctree}
:hidden:

Tutorial <docs/tutorial>
How to <docs/how-to/index>
Manual <docs/index>
Reference <docs/reference>
CHANGELOG
```
"""


def _add_contents(_app: Sphinx, name: str, source: list[str]) -> None:
    """The README must stay plain Markdown."""
    if name == root_doc:
        source[0] += _CONTENTS


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.format == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_index)
