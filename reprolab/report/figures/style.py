"""What the figures share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

PLAIN, CORRECTED, CONTROL = "#d95f02", "#2166ac", "#6b7280"
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.dpi": 110,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
}


@contextmanager
def applied() -> Iterator[None]:
    # Exact results have nothing to show on a logarithmic axis, which is no fault.
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings(action="ignore"):
        yield


def plots(columns: int, width: float = 4.6, height: float = 3.5) -> tuple[Figure, Any]:
    figure = Figure((columns * width, height), layout="constrained")
    return figure, figure.subplots(1, columns)


def label_logarithmic_axes(figure: Figure) -> None:
    """Plain numbers, which unlike matplotlib's 3 x 10^0 do not collide on a short axis."""
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if axis.get_scale() == "log":
            low, high = axis.get_view_interval()
            spread = high / low
            locator = (
                MaxNLocator(5)
                if spread < 8
                else LogLocator(subs=(1, 2, 5) if spread < 100 else (1,))
            )
            axis.set_major_locator(locator)
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())


def literal(text: str) -> str:
    """A user's text, which matplotlib would read as mathematics between dollar signs."""
    return text.replace("$", r"\$")
