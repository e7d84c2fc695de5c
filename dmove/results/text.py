"""Results as text, for a terminal or a program."""

import json
import math
from dataclasses import asdict
from typing import Any

import pandas as pd

from dmove.common.errors import listing, printable
from dmove.common.text import aligned, frame_text, rounded
from dmove.inference.stage_two.again import MOST_R_HAT
from dmove.runs.finished import WIDENED, FinishedRun

from .times import time_notes
from .widening import HEADING, widening_notes, widening_rows

POPULATION = {
    "mu": "Population mean (mu); the intervals are the uncertainty of that mean",
    "sigma": "Between-animal standard deviation (sigma)",
    "sigma_within": "Standard deviation between the periods of one animal (sigma_within)",
    "sigma_group": "Standard deviation between groups (sigma_group); sigma is then between the animals of one group",
    "effect": "Effects of the predictors of --by on the mean (effect)",
    "group_mean": "Mean in each class of --by (group_mean)",
    "new_animal": "A new animal from this population (new_animal); the intervals span animals, not the mean's error",
    "correlation": "Correlations of coefficients across animals (correlation); not those of the estimates",
}
ANIMALS = {
    "beta_group": "Each group (beta_group)",
    "beta": "Each animal (beta)",
    "beta_period": "Each period of each animal (beta_period)",
    "auxiliary": "Each animal's unpooled parameters (auxiliary)",
}
BRIEF = ("mu", "sigma", "sigma_within", "sigma_group", "effect", "group_mean")
LABELS = ("group", "animal", "period", "term")
CALIBRATION = "the share of observed values inside the predicted 95% bands; a right model has about 0.95."
FOLD_R_HAT = f"a check of the short computation without this animal; up to {MOST_R_HAT} is good enough for its scores."


def readable(rows: pd.DataFrame) -> pd.DataFrame:
    """Summary rows with rounded numbers and paired intervals, as text."""

    def one(row: dict[str, Any]) -> dict[str, str]:
        show = {name: rounded(row[name], row["sd"]) for name in ("mean", "sd", "q2.5", "q25", "q75", "q97.5")}
        return {
            **{name: row[name] for name in LABELS if name in row},
            **{name: show[name] for name in ("mean", "sd")},
            "50% interval": f"{show['q25']} to {show['q75']}",
            "95% interval": f"{show['q2.5']} to {show['q97.5']}",
            "ESS": "" if math.isnan(row["ess_bulk"]) else f"{row['ess_bulk']:.0f}",
            "R-hat": "" if math.isnan(row["r_hat"]) else f"{row['r_hat']:.3f}",
            "flag": row["flag"],
        }

    table = pd.DataFrame([one(row) for row in rows.to_dict("records")])
    return table.loc[:, (table != "").any()]


def summary_text(run: FinishedRun, brief: bool = False) -> str:
    """`brief` keeps to the population, if there is one."""
    summary = run.summary()
    present = set(summary["parameter"])
    brief = brief and "mu" in present
    derived = {name: each.in_summary for name, each in run.model.headings.items()}
    headings, sections = POPULATION | derived | ANIMALS, []
    for parameter in (name for name in headings if name in present and (name in (*BRIEF, *derived) or not brief)):
        table = readable(summary[(summary["parameter"] == parameter) & ((summary["animal"] == "") | (not brief))])
        left = [place for place, name in enumerate(table) if name in (*LABELS, "flag")]
        sections.append(f"{headings[parameter]}\n{aligned(list(table.columns), table.to_numpy().tolist(), left)}")
    if not brief:
        sections.append(f"Each animal's fit\n{frame_text(fit_table(run))}")
    widened = (
        [] if (rows := widening_rows(run)) is None else [HEADING, aligned(list(rows.columns), rows.to_numpy().tolist())]
    )
    sections += ["\n".join(lines)] if (lines := [*widened, *widening_notes(run)]) else []
    return "\n\n".join([*sections, printable("\n".join([*notes(run), run.verdict.route_reason]))])


def notes(run: FinishedRun) -> list[str]:
    fixed = [f"Fixed, with one coefficient for all: {listing(run.verdict.fixed, 30)}."] if run.verdict.fixed else []
    return [*fixed, *run.model.notes(), *time_notes(run.plan)]


def members_text(run: FinishedRun) -> str:
    """Such as "9 animals in 2 groups, with 12 periods"."""
    animals, groups = len(run.animal_ids), len(run.members.groups)
    text = f"{animals:,} animal{'s' * (animals > 1)}" + (f" in {groups:,} groups" if groups else "")
    return f"{text}, with {len(run.unit_ids):,} periods" if run.plan.periods else text


def fit_table(run: FinishedRun) -> pd.DataFrame:
    """The table of animals, less the columns that the table of widening sums up."""
    animals = run.animals()
    return animals[[name for name in animals if not name.startswith(WIDENED)]]


def score_meanings(run: FinishedRun, scores: pd.DataFrame) -> dict[str, str]:
    from .simulation.likeness import MEANINGS

    meanings = {**run.habitat_model("Validation").score_meanings, "calibration": CALIBRATION}
    return meanings | {name: meaning for name, meaning in MEANINGS.items() if name in scores} | {"r_hat": FOLD_R_HAT}


def mean_scores(run: FinishedRun, scores: pd.DataFrame) -> str:
    means = (f"{name} {scores[name].mean():.2f}" for name in score_meanings(run, scores) if name != "r_hat")
    return f"Mean over animals: {', '.join(means)}."


def validation_text(run: FinishedRun, scores: pd.DataFrame) -> str:
    lines = (f"{name}: {meaning}" for name, meaning in score_meanings(run, scores).items())
    return "\n".join([frame_text(scores), "", mean_scores(run, scores), *lines])


def comparison_text(table: pd.DataFrame) -> str:
    best, rivals = table["run"][0], table["run"][1:][-table["difference"][1:] <= 2 * table["se"][1:]]
    verdict = f"but {listing(rivals)} {'is' if len(rivals) == 1 else 'are'} within" if len(rivals) else "by over"
    rows = ([run, *(f"{each:.1f}" for each in numbers)] for run, *numbers in table.itertuples(index=False))
    lines = [
        printable(f"{best} predicts best, {verdict} two standard errors."),
        "elpd: the log probability of each animal's data given the other animals, summed. Higher is better.",
        "se: the standard error of the difference from the best.",
    ]
    return "\n".join([aligned(list(table.columns), rows), "", *lines])


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows for strict JSON, which has no NaN or infinity."""
    return [
        {
            str(name): None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in row.items()
        }
        for row in frame.to_dict("records")
    ]


def summary_json(run: FinishedRun) -> str:
    content = {
        "route": run.verdict.route,
        "problems": [notice.for_command for notice in run.verdict.problems],
        "warnings": [notice.for_command for notice in run.warnings],
        "notices": [
            {"code": notice.code, "severity": notice.severity, "options": notice.options, "text": notice.for_command}
            for notice in [*run.verdict.problems, *run.warnings]
        ],
    }
    tables = {"summary": records(run.summary()), "animals": records(run.animals())}
    tables["widening"] = [{"term": term, **asdict(each)} for term, each in (run.verdict.widening or {}).items()]
    return json.dumps(content | tables | {"record": run.record()}, indent=1)
