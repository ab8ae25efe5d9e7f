"""The look of every plot, and a way to draw one without pyplot or lasting global state.

    with drawing(6, 4) as figure:
        figure.subplots().semilogy(x, y, label=plain_label(name))
        save(figure, folder / "plot.png")

No text is parsed as mathtext, so write symbols in Unicode. Logarithmic axes get their tick labels
from here for the same reason.
"""

import io
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from app.report.files import replacing
from app.support.cache import cache_folder
from app.support.text import printable

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

#: Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREEN, PINK, ORANGE, SKY, BLACK = PALETTE
GREY, INK = "#767f89", "#1f2933"
#: Of a figure in the report, in inches: half of the page.
WIDTH = 4.8
#: To tell series apart in black and white too.
MARKERS = ("o", "s", "^", "D", "v", "P", "X")

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE: dict[str, Any] = {
    "text.parse_math": False,
    "font.size": 10,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.titlesize": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "grid.color": "#e4e7eb",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "lines.linewidth": 1.6,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "savefig.dpi": 150,
    # Text stays text in SVG, so the browser's fonts supply the scripts that Matplotlib's lacks.
    "svg.fonttype": "none",
    "svg.hashsalt": "icered",
}


@contextmanager
def drawing(
    width: float, height: float, *, layout: str | None = "constrained"
) -> Iterator["Figure"]:
    """A figure of this size in inches. Draw and save it inside the block, where the style holds."""
    _import_matplotlib()
    from matplotlib import rc_context, rcdefaults, rcParams
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.rcsetup import cycler

    with rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        rcdefaults()
        rcParams.update(_STYLE)  # type: ignore[arg-type]
        rcParams["axes.prop_cycle"] = cycler(color=PALETTE)
        figure = Figure(figsize=(width, height), layout=layout)  # type: ignore[arg-type]
        FigureCanvasAgg(figure)
        yield figure


def render(figure: "Figure", kind: str) -> bytes:
    """The figure as ``svg``, ``png`` or ``pdf``, with no date in it."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            _spell_powers(axis)
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, metadata=undated.get(kind))
    return buffer.getvalue()


def save(figure: "Figure", path: Path) -> Path:
    """Write the figure in the format that the suffix of `path` names."""
    with replacing(path) as draft:
        draft.write_bytes(render(figure, path.suffix[1:]))
    return path


def box(figure: "Figure", *inches: float) -> tuple[float, float, float, float]:
    """Left, bottom, width and height, from inches to shares of the figure."""
    (left, bottom, width, height), (across, up) = inches, figure.get_size_inches()
    return left / across, bottom / up, width / across, height / up


def plain_label(text: str, longest: int = 40) -> str:
    """A user's words on one line, cut short in the middle if they would not fit a plot."""
    line = " ".join(printable(text).split())
    if len(line) <= longest:
        return line
    tail = longest // 3
    return f"{line[: longest - tail - 1]}…{line[-tail:]}"


def scientific(value: float, digits: int = 3) -> str:
    """A number as it is printed: ``3.58×10⁻⁶``."""  # noqa: RUF002
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    power = f"10{str(int(exponent)).translate(_SUPERSCRIPTS)}"
    return power if mantissa == "1" else f"{mantissa}\N{MULTIPLICATION SIGN}{power}"


@cache
def _import_matplotlib() -> None:
    """With its font list in our cache: by itself it complains where the home is read-only."""
    ours = not os.environ.get("MPLCONFIGDIR")
    if ours:
        os.environ["MPLCONFIGDIR"] = str(cache_folder("matplotlib"))
    try:
        import matplotlib.figure  # noqa: F401
    finally:
        if ours:
            del os.environ["MPLCONFIGDIR"]


def _spell_powers(axis: "Axis") -> None:
    """Replace a logarithmic axis's own tick labels, which are mathtext."""
    from matplotlib.ticker import LogFormatterMathtext, LogLocator, MaxNLocator, NullFormatter

    if isinstance(axis.get_minor_formatter(), LogFormatterMathtext):
        axis.set_minor_formatter(NullFormatter())
    if not isinstance(axis.get_major_formatter(), LogFormatterMathtext):
        return
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log" and axis.isDefault_majloc:
        decades = math.log10(high / low)
        if decades < 2:
            steps = LogLocator(subs=(1, 2, 5))
            axis.set_major_locator(steps if decades > 0.9 else MaxNLocator(5, steps=[1, 2, 5, 10]))
    ordinary = low > 2e-3 and high < 5e4
    axis.set_major_formatter(lambda value, _: f"{value:g}" if ordinary else _power(value))


def _power(value: float) -> str:
    digits = f"{abs(value):.5e}".split("e")[0].replace(".", "").rstrip("0")
    return f"{value:g}" if value in (0, 1) else scientific(value, len(digits))
