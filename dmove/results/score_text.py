"""The scores of a validation, and of a comparison of runs, as text."""

import pandas as pd

from dmove.common.errors import listing, printable
from dmove.common.text import aligned, frame_text
from dmove.inference.stage_two.again import MOST_R_HAT
from dmove.runs.finished import FinishedRun

CALIBRATION_MEANING = "the share of observed values inside the predicted 95% bands; a right model has about 0.95."
R_HAT_MEANING = (
    f"a check that the refit without this animal converged; up to {MOST_R_HAT} is good enough for its scores."
)


def _score_meanings(run: FinishedRun, scores: pd.DataFrame) -> dict[str, str]:
    """Return what each score says of the model, by the score's name."""
    # This loads the simulation, which a comparison of runs does not need.
    from .simulation.likeness import MEANINGS

    meanings = dict(run.habitat_model("Validation").score_meanings)
    meanings["calibration"] = CALIBRATION_MEANING
    for name, meaning in MEANINGS.items():
        if name in scores:
            meanings[name] = meaning
    return meanings


def column_meanings(run: FinishedRun, scores: pd.DataFrame) -> dict[str, str]:
    """Return the meanings of a validation's columns: its scores, and the check of their computation."""
    return _score_meanings(run, scores) | {"r_hat": R_HAT_MEANING}


def mean_scores_text(run: FinishedRun, scores: pd.DataFrame) -> str:
    """Return a sentence with each score's mean over the animals."""
    means = [f"{name} {scores[name].mean():.2f}" for name in _score_meanings(run, scores)]
    return f"Mean over animals: {', '.join(means)}."


def validation_text(run: FinishedRun, scores: pd.DataFrame) -> str:
    """Return the table of each animal's scores, followed by their means and their meanings."""
    lines = [frame_text(scores), "", mean_scores_text(run, scores)]
    for name, meaning in column_meanings(run, scores).items():
        lines.append(f"{name}: {meaning}")
    return "\n".join(lines)


def comparison_text(table: pd.DataFrame) -> str:
    """Return a comparison's table, which has the best run first, and say whether that run is clearly the best."""
    best = table["run"][0]
    others = table.iloc[1:]
    is_close = -others["difference"] <= 2 * others["se"]
    rivals = others.loc[is_close, "run"].tolist()
    if rivals:
        verb = "is" if len(rivals) == 1 else "are"
        verdict = f"{best} predicts best, but {listing(rivals)} {verb} within two standard errors."
    else:
        verdict = f"{best} predicts best, by over two standard errors."

    rows = []
    for run, *numbers in table.itertuples(index=False):
        cells = [f"{number:.1f}" for number in numbers]
        rows.append([run, *cells])
    lines = [
        aligned(list(table.columns), rows),
        "",
        printable(verdict),
        "elpd: the log probability of each animal's data given the other animals, summed. Higher is better.",
        "se: the standard error of the difference from the best.",
    ]
    return "\n".join(lines)
