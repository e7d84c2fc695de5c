"""Results as text: for a terminal, a spreadsheet or a program."""

import json
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from rich.cells import cell_len

from dmove.api.result import Fit
from dmove.common import units
from dmove.common.errors import printable

HEADINGS = {
    "mu": "Population mean (mu); the intervals are the uncertainty of that mean",
    "sigma": "Between-animal standard deviation (sigma)",
    "effect": "Effects of animal-level predictors on the mean (effect)",
    "group_mean": "Mean of each group of animals (group_mean)",
    "new_animal": "A new animal from this population (new_animal); the intervals span animals, not the mean's error",
    "correlation": "Correlations of coefficients across animals (correlation); not those of the estimates",
    "kernel": "Movement without habitat (kernel); rows with no animal are for the population mean",
    "beta": "Each animal (beta)",
    "auxiliary": "Each animal's unpooled parameters (auxiliary)",
}
BRIEF = ("mu", "sigma", "effect", "group_mean", "kernel")


def aligned(header: Sequence[str], rows: Iterable[Sequence[object]], left: Iterable[int] = (0,)) -> str:
    """A plain table. Columns are aligned to the right, except those in `left`."""
    cells = [[printable(cell).replace("\n", "\\n") for cell in row] for row in [header, *rows]]
    widths, left = [max(map(cell_len, column)) for column in zip(*cells, strict=True)], set(left)

    def padded(place: int, cell: str) -> str:
        space = " " * (widths[place] - cell_len(cell))
        return cell + space if place in left else space + cell

    return "\n".join("  ".join(padded(*each) for each in enumerate(row)).rstrip() for row in cells)


def rounded(value: float, sd: float) -> str:
    """To the second digit of the SD."""
    if not sd > 0 or not math.isfinite(sd):
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(sd))
    return f"{value:.{max(0, decimals)}f}" if -6 < decimals <= 7 else f"{value:.2e}"


def cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)


def frame_text(frame: pd.DataFrame) -> str:
    left = [place for place, name in enumerate(frame) if not pd.api.types.is_numeric_dtype(frame[name])]
    return aligned(list(frame.columns), ([cell(each) for each in row] for row in frame.itertuples(index=False)), left)


def readable(rows: pd.DataFrame) -> pd.DataFrame:
    """Summary rows with rounded numbers and paired intervals, as text."""

    def one(row: dict[str, Any]) -> dict[str, str]:
        show = {name: rounded(row[name], row["sd"]) for name in ("mean", "sd", "q2.5", "q25", "q75", "q97.5")}
        return {
            **{name: row[name] for name in ("animal", "term")},
            **{name: show[name] for name in ("mean", "sd")},
            "50% interval": f"{show['q25']} to {show['q75']}",
            "95% interval": f"{show['q2.5']} to {show['q97.5']}",
            "ESS": "" if math.isnan(row["ess_bulk"]) else f"{row['ess_bulk']:.0f}",
            "R-hat": "" if math.isnan(row["r_hat"]) else f"{row['r_hat']:.3f}",
            "flag": row["flag"],
        }

    table = pd.DataFrame([one(row) for row in rows.to_dict("records")])
    return table.loc[:, (table != "").any()]


def summary_text(fit: Fit, brief: bool = False) -> str:
    """`brief` keeps to the population, if there is one."""
    summary = fit.summary()
    present = set(summary["parameter"])
    brief = brief and "mu" in present
    sections = []
    for parameter in (name for name in HEADINGS if name in present and (name in BRIEF or not brief)):
        table = readable(summary[(summary["parameter"] == parameter) & ((summary["animal"] == "") | (not brief))])
        left = [place for place, name in enumerate(table) if name in ("animal", "term", "flag")]
        sections.append(f"{HEADINGS[parameter]}\n{aligned(list(table.columns), table.to_numpy().tolist(), left)}")
    if not brief:
        sections.append(f"Each animal's fit\n{frame_text(fit.animals())}")
    return "\n\n".join([*sections, printable("\n".join([*model_notes(fit), fit._result["route_reason"]]))])


def model_notes(fit: Fit) -> list[str]:
    """What a movement model made of the tracks."""
    animals, choices, notes = fit.animals(), fit._plan.choices, []
    if "steps" in animals:
        interval, tolerance = (units.duration_text(choices[name]) for name in ("interval", "tolerance"))
        notes.append(
            f"{animals['steps'].sum():,} steps of {interval}, give or take {tolerance}. "
            f"The controls' noise is at most {animals['control_noise'].max():.2f} posterior SDs."
        )
    if "moves" in animals:
        notes.append(
            f"{animals['moves'].mean():,.0f} moves per animal; rates are per hour and direction. Time left out, in "
            f"gaps over {units.duration_text(choices['max_gap'])} or on unusable cells: "
            f"{animals['time_left_out'].mean():.1%} on average, and at most {animals['time_left_out'].max():.1%}."
        )
    if shares := [f"{name[11:-1]} {animals[name].mean():.0%}" for name in animals if name.startswith("path_share[")]:
        notes.append(f"Share of an animal's variance that is due to its path, on average: {', '.join(shares)}.")
    return notes


def to_csv(frame: pd.DataFrame, header: bool = True) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = frame.copy(deep=False)
    for name in (name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])):
        risky = {each for each in frame[name].unique() if isinstance(each, str) and _is_formula(each)}
        if risky:
            safe[name] = [f"'{each}" if each in risky else each for each in frame[name]]
    return str(safe.to_csv(index=False, header=header, lineterminator="\n"))


def _is_formula(text: str) -> bool:
    return text.startswith(("=", "+", "-", "@", "\t", "\r")) and not re.fullmatch(r"[-+][\d.]*", text)


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows for strict JSON, which has no NaN or infinity."""
    return [
        {
            str(name): None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in row.items()
        }
        for row in frame.to_dict("records")
    ]


def summary_json(fit: Fit) -> str:
    content = {"route": fit.route, "problems": fit.problems, "warnings": fit.warnings}
    tables = {"summary": records(fit.summary()), "animals": records(fit.animals())}
    return json.dumps(content | tables | {"record": fit.record}, indent=1)
