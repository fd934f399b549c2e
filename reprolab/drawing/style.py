"""What the figures share. matplotlib is imported here alone, when one is drawn."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.files import replacing

if TYPE_CHECKING:
    import matplotlib.figure

type Figure = matplotlib.figure.Figure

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
    from matplotlib import rc_context

    # Exact results have nothing to show on a logarithmic axis, which is no fault.
    with rc_context(_SETTINGS), warnings.catch_warnings(action="ignore"):
        yield


def for_notebooks(figure: Figure) -> Figure:
    """Unless pyplot has been used, a notebook would show only a figure's size."""
    vars(figure)["_repr_png_"] = partial(_png, figure)
    return figure


def _png(figure: Figure) -> bytes:
    figure.savefig(content := io.BytesIO(), format="png")
    return content.getvalue()


def save(draw: Callable[[], Figure], path: Path) -> None:
    with applied():
        drawn = draw()
        label_logarithmic_axes(drawn)
        with replacing(path) as scratch:
            drawn.savefig(scratch, metadata={"Software": None})


def blank(width: float, height: float, layout: Any = "constrained") -> Figure:
    from matplotlib.figure import Figure

    return Figure((width, height), layout=layout)


def plots(columns: int, width: float = 4.6, height: float = 3.5) -> tuple[Figure, Any]:
    figure = blank(columns * width, height)
    return figure, figure.subplots(1, columns)


def label_logarithmic_axes(figure: Figure) -> None:
    """Plain numbers, which unlike matplotlib's 3 x 10^0 do not collide on a short axis."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if axis.get_scale() == "log":
            if min(axis.get_view_interval()) <= 0:  # errors that are all zero leave no range
                axis.set_view_interval(1e-16, 1, ignore=True)
            low, high = axis.get_view_interval()
            if high < 8 * low:
                axis.set_major_locator(MaxNLocator(4))
            else:
                steps = (1, 2, 5) if high < 100 * low else (1,)
                axis.set_major_locator(LogLocator(subs=steps, numticks=7))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())


def segments(axes: Any, ends: Array, **style: Any) -> None:
    """As one line with gaps, which is quick to draw."""
    with_gaps = np.pad(ends, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
    axes.plot(*with_gaps.reshape(-1, 2).T, **style)


def shade(share: float) -> Any:
    """The colour of a time, from 0 to 1."""
    from matplotlib import colormaps

    return colormaps["viridis"](0.9 * share)


def literal(text: str) -> str:
    """A user's text, which matplotlib would read as mathematics between dollar signs."""
    return text.replace("$", r"\$")
