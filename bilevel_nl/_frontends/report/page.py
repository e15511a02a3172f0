"""Templates and figures to one HTML file. Jinja escapes all text, and Matplotlib escapes what it draws."""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure

from bilevel_nl import __version__
from bilevel_nl._io.files import write_atomically

_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "bilevel_nl",
    "text.parse_math": False,  # a $ in a name is a dollar sign
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "font.size": 10,
}


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    # The browser supplies the glyphs, so one that Matplotlib's own font lacks is no fault.
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
        yield


def new_figure(width: float = 9, height: float = 3.6) -> Figure:
    """Sizes are in inches."""
    return Figure(figsize=(width, height), layout="constrained")


def plain_log_axis(axis: Any) -> None:
    """Label a logarithmic axis without mathtext, which is off."""
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(lambda *_: "")


def as_svg(figure: Figure) -> Markup:
    """The <svg> element alone, with no metadata, so that the same figure always gives the same text."""
    file = io.StringIO()
    figure.savefig(file, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    text = file.getvalue()
    return Markup(text[text.index("<svg") :])


def write_page(path: Path, template: str, **context: object) -> None:
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    environment.filters["number"] = lambda value, form=".8g": "" if value is None else format(value, form)
    write_atomically(path, environment.get_template(template).render(version=__version__, **context))
