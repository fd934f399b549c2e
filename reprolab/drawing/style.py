"""The colours, settings and matplotlib helpers that all figures share.

Only this module imports matplotlib, and only when a figure is drawn, so commands that draw nothing
start faster. It avoids pyplot, so it needs no screen and leaves a user's own figures alone.
"""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from reprolab.base.arrays import Array
from reprolab.base.files import atomic_write

if TYPE_CHECKING:
    import matplotlib.figure

type Figure = matplotlib.figure.Figure

NETWORK_COLOR = "#d95f02"  # orange, for a neural network's uncorrected prediction
CORRECTED_COLOR = "#2166ac"  # blue, for a prediction that is corrected with the PDE
REFERENCE_COLOR = "#6b7280"  # grey, for a reference such as the finite element solution
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.dpi": 110,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "pdf.fonttype": 42,  # TrueType, since publishers refuse matplotlib's default, Type 3
}
_PRINT_DPI = 300  # of the parts of a PDF that are pixels
_MAX_VECTOR_POINTS = 20_000  # a choice: a mesh or a scatter plot with more makes a PDF slow to open


@contextmanager
def figure_style() -> Iterator[None]:
    """Apply the shared settings, and silence warnings, while a figure is drawn."""
    from matplotlib import rc_context

    # matplotlib warns about errors of zero on a logarithmic axis, but they are legitimate.
    with rc_context(_SETTINGS), warnings.catch_warnings(action="ignore"):
        yield


def for_notebooks(figure: Figure) -> Figure:
    """Let a notebook display the figure. Without pyplot, it would print only the figure's size."""
    vars(figure)["_repr_png_"] = partial(_to_png, figure)
    return figure


def _to_png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png")
    return content.getvalue()


def save(draw: Callable[[], Figure], *paths: Path) -> None:
    """Call `draw` with the shared settings, and write its figure atomically as PNG or PDF.

    The files hold no date and no version, so their bytes depend on the picture alone.
    """
    with figure_style():
        figure = draw()
        label_logarithmic_axes(figure)
        # Find the layout once. Otherwise `savefig` would draw the figure twice for each file.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        for path in paths:
            with atomic_write(path) as scratch:
                if path.suffix == ".pdf":
                    _write_pdf(figure, scratch)
                else:
                    figure.savefig(scratch, metadata={"Software": None})


def _write_pdf(figure: Figure, path: Path) -> None:
    """Write text, axes and curves as vectors, and fields and very large meshes as pixels."""
    for axes in figure.axes:
        for line in axes.lines:
            line.set_rasterized(len(line.get_xydata()) > _MAX_VECTOR_POINTS)  # type: ignore[arg-type]
        for collection in axes.collections:
            vertices = sum(len(outline) for outline in collection.get_paths())
            if max(vertices, np.size(collection.get_offsets()) // 2) > _MAX_VECTOR_POINTS:
                collection.set_rasterized(True)
        for image in axes.images:
            image.set_interpolation("none")  # embeds the image's own pixels, without resampling
    metadata = {"Creator": None, "Producer": None, "CreationDate": None}
    figure.savefig(path, format="pdf", dpi=_PRINT_DPI, metadata=metadata)


def blank_figure(width: float, height: float, layout: Any = "constrained") -> Figure:
    """Return an empty figure of this size in inches, with this matplotlib layout engine."""
    from matplotlib.figure import Figure

    return Figure((width, height), layout=layout)


def row_of_axes(columns: int, width: float = 4.6, height: float = 3.5) -> tuple[Figure, Any]:
    """Return a figure and its one row of axes, each of this size in inches."""
    figure = blank_figure(columns * width, height)
    return figure, figure.subplots(1, columns)


def label_logarithmic_axes(figure: Figure) -> None:
    """Label ticks with plain numbers, since labels like 3 x 10^0 overlap on a short axis."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if axis.get_scale() == "log":
            if min(axis.get_view_interval()) <= 0:  # errors that are all zero leave no range
                axis.set_view_interval(1e-16, 1, ignore=True)
            low, high = axis.get_view_interval()
            if high < 8 * low:  # too narrow for several ticks at 1, 2 and 5 times a power of ten
                axis.set_major_locator(MaxNLocator(4))
            else:
                multiples = (1, 2, 5) if high < 100 * low else (1,)
                axis.set_major_locator(LogLocator(subs=multiples, numticks=7))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())


def draw_segments(axes: Any, ends: Array, **style: Any) -> None:
    """Draw segments of shape (segments, 2 ends, 2) as one line with gaps, which is fast."""
    with_gaps = np.pad(ends, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
    axes.plot(*with_gaps.reshape(-1, 2).T, **style)


def time_color(fraction: float) -> Any:
    """Return the colour of a curve at this fraction of the way from the first time to the last."""
    from matplotlib import colormaps

    return colormaps["viridis"](0.9 * fraction)  # the last tenth is too pale on white


def escape_math(text: str) -> str:
    """Escape a user's text, which matplotlib would read as mathematics between dollar signs."""
    return text.replace("$", r"\$")
