"""One self-contained HTML page from sections of text, tables and plots."""

import base64
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from melanozoo.model import Check, Plot
from melanozoo.report.figures import render_for_page
from melanozoo.results.verdicts import status
from melanozoo.version import __version__

_MOST_ROWS = 300
UNFOLDED_ROWS = 45


@dataclass(frozen=True)
class Figure:
    plot: Any
    """A ggplot, or a function that returns one (or None, to leave the figure out)."""
    caption: str = ""


@dataclass(frozen=True)
class Verdict:
    passed: bool | None
    sentence: str
    checks: Sequence[Check] = ()


@dataclass(frozen=True)
class Findings:
    """Sentences for a paper. Unless `passed`, the first says what may be quoted."""

    sentences: Sequence[str]
    passed: bool = True


@dataclass(frozen=True)
class Note:
    """A paragraph that must not be missed."""

    text: str


@dataclass(frozen=True)
class Link:
    """A table cell that leads to another page of the same folder."""

    text: str
    path: str


@dataclass(frozen=True)
class Section:
    heading: str
    blocks: Sequence[str | pd.DataFrame | Figure | Findings | Verdict | Note]


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    sections: Sequence[Section]


def plot_section(plot: Plot, subject: Any) -> Section:
    return Section(plot.title, [Figure(lambda: plot.draw(subject), plot.caption)])


def write_page(path: Path, page: Page) -> None:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    sections = [
        (section.heading, blocks)
        for section in page.sections
        if (blocks := [shown for block in section.blocks if (shown := _shown(block))])
    ]
    html = environment.get_template("page.html").render(
        page=page, sections=sections, status=status, version=__version__
    )
    path.write_text(html, encoding="utf-8", errors="replace")


def _shown(block: Any) -> tuple[str, Any] | None:
    if isinstance(block, pd.DataFrame):
        return "table", _table(block)
    if isinstance(block, Figure):
        return _figure(block)
    return type(block).__name__.lower(), block


def _figure(figure: Figure) -> tuple[str, Any] | None:
    try:
        plot = figure.plot() if callable(figure.plot) else figure.plot
        if plot is None:
            return None
        media_type, image, width = render_for_page(plot)
    except Exception as error:  # a picture must not cost the user the posterior
        message = f"This plot could not be drawn ({type(error).__name__}: {error})."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return "note", Note(message)
    source = f"data:{media_type};base64,{base64.b64encode(image).decode()}"
    return "figure", {"source": source, "width": width, "caption": figure.caption}


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    numeric = [frame[name].dtype.kind in "fiu" for name in frame]
    shown = frame.head(_MOST_ROWS)
    columns = [
        [value if isinstance(value, Link) else cell_text(value, str(name)) for value in shown[name]]
        for name in shown
    ]
    return {
        "columns": list(zip(frame.columns, numeric, strict=True)),
        "rows": [list(zip(row, numeric, strict=True)) for row in zip(*columns, strict=True)],
        "total": len(frame),
        "folded": len(frame) > UNFOLDED_ROWS,
    }


def cell_text(value: Any, column: str = "") -> str:
    """A value as the page and the terminal show it."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return ""
    if not isinstance(value, float | np.floating):
        return str(value)
    if column == "r_hat":
        return f"{value:.3f}"
    if column.startswith("ess") or 1e4 <= abs(float(value)) < 1e9:
        return f"{value:,.0f}"
    return f"{value:.4g}"
