"""What all plots share: the colours, the figure and its panels, and labels that are safe to draw."""

import io
import math
import textwrap
from collections.abc import Mapping
from typing import Any

from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullFormatter

from dmove.common.errors import printable

# These are Okabe and Ito's colours, which stay distinct under colour blindness, and a grey.
BLUE = "#0072B2"
ORANGE = "#D55E00"
SKY = "#56B4E9"
GREEN = "#009E73"
PINK = "#CC79A7"
AMBER = "#E69F00"
YELLOW = "#F0E442"
BLACK = "#000000"
GREY = "#8A8A8A"
COLOURS = (BLUE, ORANGE, GREEN, PINK, AMBER, SKY, YELLOW, BLACK)

# The style of a line that marks no effect, such as a coefficient of 0 or a ratio of 1.
REFERENCE_LINE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": ":"}

MIN_FIGURE_WIDTH = 5.5  # inches
MAX_CLASS_LABEL = 32  # characters


class Plot(Figure):
    """A matplotlib figure that pyplot does not know of, since pyplot would keep every figure alive."""

    def png(self) -> bytes:
        """Return the figure as the content of a PNG file."""
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=110)
        return content.getvalue()

    def _repr_png_(self) -> bytes:
        """Return the picture that a notebook shows."""
        return self.png()


def new_figure(count: int, width: float, height: float, max_columns: int = 4, **options: Any) -> tuple[Plot, list[Any]]:
    """Return a figure and the axes of its `count` panels, each `width` by `height` inches.

    The panels are spread evenly over as few rows as possible. `options` go to matplotlib's `subplots`.
    """
    rows = math.ceil(count / max_columns)
    columns = math.ceil(count / rows)
    figure_width = max(MIN_FIGURE_WIDTH, 0.8 + width * columns)
    figure_height = 0.7 + height * rows
    figure = Plot(figsize=(figure_width, figure_height), layout="constrained")
    FigureCanvasAgg(figure)

    all_axes = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for unused in all_axes[count:]:
        unused.remove()
    panels = all_axes[:count]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        axes.locator_params(axis="x", nbins=5)
    return figure, panels


def add_legend(figure: Plot, handles: Mapping[str, Artist], columns: int = 3) -> None:
    """Put a legend under all panels. `handles` has a sample of each thing that is drawn, by its label."""
    figure.legend(
        list(handles.values()), list(handles), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )


def set_log_ticks(axis: Any, decades: float) -> None:
    """Label a logarithmic axis with plain numbers, as many as suit an axis that spans so many powers of ten."""
    locator: Locator
    if decades > 2.5:
        locator = LogLocator(subs=(1,))
    elif decades > 0.9:
        locator = LogLocator(subs=(1, 2, 5))
    elif decades > 0.5:
        locator = LogLocator(subs=(1, 1.5, 2, 3, 5, 7))
    else:
        locator = MaxNLocator(5, steps=[1, 2, 5, 10])
    axis.set_major_locator(locator)
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def safe_label(text: object, max_length: int = 40) -> str:
    """Return a user's text as one short line, with no dollar signs for matplotlib to read as mathematics."""
    label = printable(text).replace("\n", " ")
    if len(label) > max_length:
        label = label[: max_length - 1] + "…"
    return label.replace("$", r"\$")


def class_label(name: str) -> str:
    """Return a short label for a class, whose name in a legend file can be a whole sentence."""
    return safe_label(name, MAX_CLASS_LABEL)


def wrapped_label(text: object, width: int = 32, max_lines: int = 3) -> str:
    """Return a user's text as a safe label of several lines.

    Too long a name loses its middle, since the terms of one class differ only at their ends.
    """
    lines = textwrap.wrap(printable(text), width) or [""]
    if len(lines) > max_lines:
        remainder = " ".join(lines[max_lines - 1 :])
        last_line = "…" + remainder[1 - width :]
        lines = [*lines[: max_lines - 1], last_line]
    return "\n".join(safe_label(line, width) for line in lines)


def term_title(term: str, remark: str) -> str:
    """Return the title of a term's panel, with any remark, such as its flag, in brackets below."""
    title = wrapped_label(term)
    return f"{title}\n({remark})" if remark else title
