"""Show plans, reports and sweeps both as text and as notebook HTML, from one description."""

import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

_TEXT_WIDTH = 88
DETAILS = "Technical details"


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


class Page(NamedTuple):
    title: str
    parts: Sequence[Table | str]
    """Tables and paragraphs, in order."""
    details: Sequence[Table | str] = ()
    """More of them, which few readers need. They are not printed, and a notebook folds them."""


class Displayed(ABC):
    """Gives a class its printed form and its notebook form."""

    @abstractmethod
    def _page(self) -> Page: ...

    def __repr__(self) -> str:
        return as_text(self._page())

    def _repr_html_(self) -> str:
        title, parts, details = self._page()
        folded = f"<details><summary>{DETAILS}</summary>{_html(details)}</details>" * bool(details)
        return f"<div><p><strong>{html.escape(title)}</strong></p>{_html(parts)}{folded}</div>"


def as_text(page: Page) -> str:
    wrapped = textwrap.TextWrapper(_TEXT_WIDTH, break_on_hyphens=False).fill
    texts = (_text_table(part) if isinstance(part, Table) else wrapped(part) for part in page.parts)
    return "\n\n".join([page.title, *texts])


def shape_text(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _text_table(table: Table) -> str:
    lines = [list(table.header), *([_cell(value) for value in row] for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    cells = ([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])] for line in lines)
    return "\n".join(map("  ".join, cells))


def _html(parts: Sequence[Table | str]) -> str:
    shown = (_html_table(x) if isinstance(x, Table) else f"<p>{html.escape(x)}</p>" for x in parts)
    return "".join(shown)


def _html_table(table: Table) -> str:
    def row(values: Sequence[Any], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(_cell(v))}</{tag}>" for v in values) + "</tr>"

    body = "".join(row(values, "td") for values in table.rows)
    return f"<table><thead>{row(table.header, 'th')}</thead><tbody>{body}</tbody></table>"
