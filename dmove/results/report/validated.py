"""What a validation found, for the report."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from dmove.common.errors import listing
from dmove.results.plots import KINDS
from dmove.results.plots.curves import MOST_TERMS, MOST_UNITS
from dmove.results.validation.scores import Validation
from dmove.runs.finished import FinishedRun

from .figures import Figure, drawn

# Rules of thumb: for each score the range of its median over animals that passes, and what a failure means.
PASSING = {
    "boyce": (0.5, 1, "the other animals tell poorly which habitat an animal uses, so maps may mislead"),
    "rank_correlation": (0.5, 1, "the other animals tell poorly where an animal moves fast, so maps may mislead"),
    "calibration": (0.8, 1, "animals often differ from what is predicted, so a term may be missing or misshapen"),
    "step_ratio": (2 / 3, 1.5, "simulated steps are not as long as real ones"),
    "displacement_ratio": (0.5, 2, "simulated animals do not range as real ones do, so long simulations may mislead"),
}
RANKINGS = ("boyce", "rank_correlation")


def misfits(scores: pd.DataFrame) -> Iterator[str]:
    """Of the median animal; or if that passes, of single animals that are ranked no better than by chance."""
    for name, (low, high, meaning) in PASSING.items():
        if name not in scores:
            continue
        if (median := scores[name].astype(float).median()) < low or median > high + 1e-9:
            yield f"Validation: {meaning} (median {name} {median:.2f})."
        elif name in RANKINGS and (odd := scores.loc[scores[name] <= 0, "animal"].tolist()):
            yield f"Validation: the others predict {listing(odd)} no better than chance ({name} of 0 or less)."


def validation_figures(run: FinishedRun, validation: Validation) -> Iterator[Figure]:
    if len(curves := validation.curves):
        caption = "Where the model suits an animal, what was observed lies inside the blue bars."
        if curves["unit"].nunique() > MOST_UNITS or curves["term"].nunique() > MOST_TERMS:
            caption += f" At most {MOST_UNITS} tracks and {MOST_TERMS} terms are shown."
        yield drawn("Each animal, predicted from the others", caption, partial(KINDS["calibration"], run))
    if validation.tracks is not None:
        caption = "Where the model moves as the animals did, the two colours lie together."
        yield drawn("Simulated and real tracks", caption, partial(KINDS["tracks"], run))
