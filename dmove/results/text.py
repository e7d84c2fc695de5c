"""A run's summary as text, for a terminal or a program."""

import json
import math
from dataclasses import asdict
from typing import Any

import pandas as pd

from dmove.common.errors import listing, printable
from dmove.common.option_names import for_command
from dmove.common.text import aligned, counted, frame_text, rounded
from dmove.runs.finished import WIDENED, FinishedRun
from dmove.runs.plan import Plan

from .sandwich_text import SANDWICH_HEADING, sandwich_notes, sandwich_table

POPULATION_HEADINGS = {
    "mu": "Population mean (mu); the intervals are the uncertainty of that mean",
    "sigma": "Between-animal standard deviation (sigma)",
    "sigma_within": "Standard deviation between the periods of one animal (sigma_within)",
    "sigma_group": "Standard deviation between groups (sigma_group); sigma is then between the animals of one group",
    "effect": "Effects of the predictors of --by on the mean (effect)",
    "group_mean": "Mean in each class of --by (group_mean)",
    "new_animal": "A new animal from this population (new_animal); the intervals span animals, not the mean's error",
    "correlation": "Correlations of coefficients across animals (correlation); not those of the estimates",
}
MEMBER_HEADINGS = {
    "beta_group": "Each group (beta_group)",
    "beta": "Each animal (beta)",
    "beta_period": "Each period of each animal (beta_period)",
    "auxiliary": "Each animal's unpooled parameters (auxiliary)",
}
BRIEF_PARAMETERS = ("mu", "sigma", "sigma_within", "sigma_group", "effect", "group_mean")
LABEL_COLUMNS = ("group", "animal", "period", "term")


def summary_text(run: FinishedRun, brief: bool = False) -> str:
    """Return the tables of estimates and the notes on them. `brief` keeps to the population, if there is one."""
    summary = run.summary()
    present = set(summary["parameter"])
    brief = brief and "mu" in present
    derived_headings = {name: heading.in_summary for name, heading in run.model.headings.items()}
    headings = POPULATION_HEADINGS | derived_headings | MEMBER_HEADINGS
    if brief:
        present &= {*BRIEF_PARAMETERS, *derived_headings}
        summary = summary[summary["animal"] == ""]

    sections = []
    for parameter, heading in headings.items():
        if parameter in present:
            rows = summary[summary["parameter"] == parameter]
            sections.append(f"{heading}\n{_estimates_text(rows)}")
    if not brief:
        sections.append(f"Each animal's fit\n{frame_text(fit_table(run))}")
    sandwich_lines = _sandwich_lines(run)
    if sandwich_lines:
        sections.append("\n".join(sandwich_lines))
    closing_lines = [*summary_notes(run), for_command(run.verdict.route_reason)]
    sections.append(printable("\n".join(closing_lines)))
    return "\n\n".join(sections)


def _estimates_text(rows: pd.DataFrame) -> str:
    table = estimates_table(rows)
    text_columns = [index for index, name in enumerate(table) if name in (*LABEL_COLUMNS, "flag")]
    return aligned(list(table.columns), table.to_numpy().tolist(), text_columns)


def _sandwich_lines(run: FinishedRun) -> list[str]:
    table = sandwich_table(run)
    if table is None:
        return sandwich_notes(run)
    table_text = aligned(list(table.columns), table.to_numpy().tolist())
    return [SANDWICH_HEADING, table_text, *sandwich_notes(run)]


def estimates_table(rows: pd.DataFrame) -> pd.DataFrame:
    """Return rows of the summary as text, with rounded numbers and paired intervals. Empty columns are left out."""
    table = pd.DataFrame([_estimate_cells(row) for row in rows.to_dict("records")])
    has_text = (table != "").any()
    return table.loc[:, has_text]


def _estimate_cells(row: dict[str, Any]) -> dict[str, str]:
    def number(name: str) -> str:
        return rounded(row[name], row["sd"])

    cells = {name: row[name] for name in LABEL_COLUMNS if name in row}
    cells["mean"] = number("mean")
    cells["sd"] = number("sd")
    cells["50% interval"] = f"{number('q25')} to {number('q75')}"
    cells["95% interval"] = f"{number('q2.5')} to {number('q97.5')}"
    cells["ESS"] = "" if math.isnan(row["ess_bulk"]) else f"{row['ess_bulk']:.0f}"
    cells["R-hat"] = "" if math.isnan(row["r_hat"]) else f"{row['r_hat']:.3f}"
    cells["flag"] = row["flag"]
    return cells


def fit_table(run: FinishedRun) -> pd.DataFrame:
    """Return the table of animals without its factors of the sandwich adjustment, which have a table of their own."""
    animals = run.animals()
    columns = [name for name in animals if not name.startswith(WIDENED)]
    return animals[columns]


def summary_notes(run: FinishedRun) -> list[str]:
    """Return what a reader must know to interpret the estimates."""
    notes = []
    if run.verdict.fixed:
        notes.append(f"Fixed, with one coefficient for all: {listing(run.verdict.fixed, 30)}.")
    notes += run.model.notes()
    notes += time_notes(run.plan)
    return [for_command(note) for note in notes]


def time_notes(plan: Plan) -> list[str]:
    """Return notes on the layers that change and on the seasons, by which to tell whether time was read as meant."""
    notes = []
    for raster in plan.inputs.rasters:
        if raster.timeline:
            notes.append(raster.timeline.text(raster.layer))
    seasons = plan.inputs.track_options.seasons
    if seasons:
        starts = ", ".join(season.replace("=", " on ") for season in seasons.split(","))
        notes.append(f"Seasons began as follows (month-day): {starts}. One that spans New Year has the earlier year.")
    return notes


def members_text(run: FinishedRun) -> str:
    """Return the size of the study, such as "9 animals in 2 groups, with 12 periods"."""
    text = counted(len(run.animal_ids), "animal")
    if run.members.groups:
        text += f" in {len(run.members.groups):,} groups"
    if run.plan.periods:
        text += f", with {len(run.unit_ids):,} periods"
    return text


def summary_json(run: FinishedRun) -> str:
    """Return the summary, the notices and the record of the run as strict JSON."""
    verdict = run.verdict
    notices = [
        {"code": notice.code, "severity": notice.severity, "options": notice.options, "text": notice.for_command}
        for notice in [*verdict.problems, *run.warnings]
    ]
    adjustments = verdict.widening or {}
    content = {
        "route": verdict.route,
        "problems": [notice.for_command for notice in verdict.problems],
        "warnings": [notice.for_command for notice in run.warnings],
        "notices": notices,
        "summary": _json_rows(run.summary()),
        "animals": _json_rows(run.animals()),
        "widening": [{"term": term, **asdict(adjustment)} for term, adjustment in adjustments.items()],
        "record": run.record(),
    }
    return json.dumps(content, indent=1)


def _json_rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    rows = []
    for row in frame.to_dict("records"):
        rows.append({str(name): _json_value(value) for name, value in row.items()})
    return rows


def _json_value(value: Any) -> Any:
    """Return None in place of NaN or infinity, which strict JSON lacks."""
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
