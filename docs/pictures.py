"""Draw the manual's pictures, by running the examples on its pages.

A picture shows the last figure that the examples above its link have made. Name some pages to draw
only theirs.
"""

import contextlib
import doctest
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
from matplotlib import pyplot

_DOCS = Path(__file__).resolve().parent
_LINK = re.compile(r"!\[[^]]*\]\([./]*(pictures/[\w-]+\.png)\)")


def draw(page: Path) -> None:
    parts, names = _LINK.split(page.read_text(encoding="utf-8")), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for text, picture in zip(parts[::2], parts[1::2], strict=False):
            for example in doctest.DocTestParser().get_examples(text):
                exec(example.source, names)
            pyplot.gcf().savefig(_DOCS / picture, dpi=90)
            pyplot.close("all")


if __name__ == "__main__":
    matplotlib.use("agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(_DOCS.rglob("*.md")):
        draw(page)
