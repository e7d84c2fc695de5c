"""What all plots share."""

import io
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from dmove.common.errors import InputError, choices_hint, printable

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE, ORANGE, SKY, GREY = "#0072B2", "#D55E00", "#56B4E9", "#8A8A8A"
COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", SKY, "#F0E442", "#000000")


class Plot(Figure):
    def png(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=110)
        return content.getvalue()

    def _repr_png_(self) -> bytes:
        """A notebook shows it without pyplot, which would keep every figure alive."""
        return self.png()


def plain(text: object, most: int = 40) -> str:
    """Users' text, with no dollar signs for matplotlib to read as mathematics."""
    shown = printable(text).replace("\n", " ")
    return (shown if len(shown) <= most else f"{shown[: most - 1]}…").replace("$", r"\$")


def wrapped(text: object, width: int = 32, lines: int = 3) -> str:
    """Too long a name loses its middle, since terms of one class differ only at their ends."""
    found = textwrap.wrap(printable(text), width) or [""]
    found = found if len(found) <= lines else [*found[: lines - 1], "…" + " ".join(found[lines - 1 :])[1 - width :]]
    return "\n".join(plain(each, width) for each in found)


def panels(count: int, width: float, height: float, across: int = 4, **options: Any) -> tuple[Plot, list[Any]]:
    down = -(-count // across)
    across = -(-count // down)
    figure = Plot(figsize=(max(5.5, 0.8 + width * across), 0.7 + height * down), layout="constrained")
    FigureCanvasAgg(figure)
    axes = list(figure.subplots(down, across, squeeze=False, **options).ravel())
    for unused in axes[count:]:
        unused.remove()
    for each in axes[:count]:
        each.spines[["top", "right"]].set_visible(False)
        each.tick_params(labelsize=8)
        each.locator_params(axis="x", nbins=5)
    return figure, axes[:count]


def log_axis(axis: Any, decades: float) -> None:
    """Plain numbers, as many as suit the axis's span."""
    subs = (1,) if decades > 2.5 else (1, 2, 5) if decades > 0.9 else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(LogLocator(subs=subs) if decades > 0.5 else MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def chosen(wanted: str | Iterable[str] | None, known: Sequence[str], what: str) -> list[str]:
    """Those asked for, whatever their spaces; by default all."""
    if wanted is None:
        return list(known)
    by_key = {"".join(name.split()): name for name in known} | {name: name for name in known}
    found = []
    for name in map(str, [wanted] if isinstance(wanted, str | int) else wanted):
        if (match := by_key.get(name) or by_key.get("".join(name.split()))) is None:
            raise InputError(f"The run has no {what} {name!r}. {choices_hint(name, known)}")
        found.append(match)
    return found


def class_label(name: str) -> str:
    """A legend's names can be whole sentences."""
    return plain(name, 32)
