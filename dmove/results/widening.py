"""By how much the intervals were widened for dependent fixes, and why."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dmove.runs.finished import FinishedRun

HEADING = "How many times as wide the intervals were made, because the fixes are not independent"
NOTHING_FOUND = "At the scales of these terms the fixes say as much as independent ones, so no interval was widened."
MOST_TERMS_NAMED = 4  # In a paragraph of methods.
REFERENCES = {
    "Chandler and Bate 2007": "Chandler RE, Bate S (2007). Inference for clustered data using the independence "
    "loglikelihood. Biometrika 94: 167-183.",
    "Clifford et al. 1989": "Clifford P, Richardson S, Hémon D (1989). Assessing the significance of the correlation "
    "between two spatial processes. Biometrics 45: 123-134.",
}


def widening_rows(run: FinishedRun) -> pd.DataFrame | None:
    """As text; None if nothing was widened."""
    rows = []
    for term, each in (run.verdict.widening or {}).items():
        if own := list(each.animals.values()):
            row = {"term": term, "own fixes": f"{np.median(own):.1f}"}
            several = {
                f"range over {_unit(run)}s": f"{min(own):.1f} to {max(own):.1f}",
                "shared landscape": f"{each.shared:.2f}",
            }
            rows.append(row | (several if len(run.unit_ids) > 1 else {}))
    return pd.DataFrame(rows) if rows else None


def widening_notes(run: FinishedRun) -> list[str]:
    if not run.verdict.widening:
        return [] if run.verdict.widening is None else [NOTHING_FOUND]
    own = (
        "Own fixes: an animal returns to places for reasons that no layer holds, so its fixes say less than their "
        "number suggests. This is the factor on its interval before pooling"
    )
    shared = (
        "Shared landscape: animals return to the same places, which more animals do not average out. This is the "
        "further factor on the interval of the population mean."
    )
    others = (
        "Tools that take fixes as independent, such as glmmTMB, report the narrower intervals of --dependence none."
    )
    if len(run.unit_ids) == 1:
        return [f"{own}.", others]
    return [f"{own}, for the median {_unit(run)}.", shared, others]


def _unit(run: FinishedRun) -> str:
    return "period" if run.plan.periods else "animal"


def widening_methods(run: FinishedRun) -> Iterator[str]:
    if run.verdict.widening is None:
        return
    yield (
        "To allow for spatial dependence among fixes, we estimated the variance of each animal's score from the "
        "spatial spectra of its residuals and of the layers (Clifford et al. 1989)."
    )
    if (rows := widening_rows(run)) is None:
        yield "It did not exceed that of independent fixes, so the likelihoods were left as they were."
        return

    def factors(column: str) -> str:
        if len(rows) > MOST_TERMS_NAMED:
            least, most = (extreme(rows[column], key=float) for extreme in (min, max))
            return least if least == most else f"{least} to {most}, depending on the term"
        return ", ".join(f"{factor} for {term}" for term, factor in zip(rows["term"], rows[column], strict=True))

    whose = f"the median {_unit(run)}'s" if len(run.unit_ids) > 1 else "its"
    yield (
        f"We rescaled each likelihood to that variance, term by term (Chandler and Bate 2007), which widened {whose} "
        f"interval by a factor of {factors('own fixes')}."
    )
    if run.members.nesting.above:
        yield "Errors that were shared within an animal or a group entered the model with a known covariance."
    if len(run.animal_ids) > 1:
        yield (
            "We added the error that animals shared by using the same places to the draws, which widened the interval "
            f"of the population mean by a further factor of {factors('shared landscape')}."
        )
