"""Figures as inline SVG, and templates as pages."""

import io
import warnings
from collections.abc import Callable

import matplotlib.style
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

WIDTH_INCHES = 9.5

# Text stays text, for the browser to set. A fixed salt makes the same result give the same file.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "netdnem"}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])

_TEMPLATES = Environment(
    loader=PackageLoader("netdnem.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(template: str, **context: object) -> str:
    return _TEMPLATES.get_template(template).render(context)


def picture(draw: Callable[[Figure], None], height_inches: float) -> Markup:
    """An SVG element of what ``draw`` puts on a new figure, whatever the user's own matplotlib settings."""
    svg = io.StringIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has more fonts than matplotlib
        figure = Figure(figsize=(WIDTH_INCHES, height_inches), layout="constrained")
        draw(figure)
        figure.savefig(svg, format="svg", dpi=160, metadata=_NO_METADATA)
    document = svg.getvalue()
    return Markup(document[document.index("<svg") :])  # matplotlib has escaped the text in it
