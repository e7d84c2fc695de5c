"""The sandwich adjustment in words: by how much the intervals were widened for dependent fixes, and why.

`dmove.inference.dependence` computes the adjustment. The factors here are on a posterior SD, not on a variance.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dmove.runs.finished import FinishedRun

from .names import unit_noun

SANDWICH_HEADING = "How many times as wide the intervals were made, because the fixes are not independent"
MAX_TERMS_NAMED = 4  # With more terms, the paragraph of methods gives only the range of their factors.
SANDWICH_REFERENCES = {
    "Chandler and Bate 2007": "Chandler RE, Bate S (2007). Inference for clustered data using the independence "
    "loglikelihood. Biometrika 94: 167-183.",
    "Clifford et al. 1989": "Clifford P, Richardson S, Hémon D (1989). Assessing the significance of the correlation "
    "between two spatial processes. Biometrics 45: 123-134.",
}


def sandwich_table(run: FinishedRun) -> pd.DataFrame | None:
    """Return the factors as text, with a row for each term, or None if nothing was widened."""
    rows = []
    for term, adjustment in (run.verdict.widening or {}).items():
        factors = list(adjustment.animals.values())
        if not factors:
            continue
        row = {"term": term, "own fixes": f"{np.median(factors):.1f}"}
        if len(run.unit_ids) > 1:
            row[f"range over {unit_noun(run)}s"] = f"{min(factors):.1f} to {max(factors):.1f}"
            row["shared landscape"] = f"{adjustment.shared:.2f}"
        rows.append(row)
    return pd.DataFrame(rows) if rows else None


def sandwich_notes(run: FinishedRun) -> list[str]:
    """Return the notes that explain the table or its absence. There are none if dependence was not measured."""
    if run.verdict.widening is None:
        return []
    if not run.verdict.widening:
        return ["At the scales of these terms the fixes say as much as independent ones, so no interval was widened."]
    own_fixes = (
        "Own fixes: an animal returns to places for reasons that no layer holds, so its fixes say less than their "
        "number suggests. This is the factor on its interval before pooling"
    )
    shared_landscape = (
        "Shared landscape: animals return to the same places, which more animals do not average out. This is the "
        "further factor on the interval of the population mean."
    )
    other_tools = (
        "Tools that take fixes as independent, such as glmmTMB, report the narrower intervals of --dependence none."
    )
    if len(run.unit_ids) == 1:
        return [f"{own_fixes}.", other_tools]
    return [f"{own_fixes}, for the median {unit_noun(run)}.", shared_landscape, other_tools]


def sandwich_methods(run: FinishedRun) -> Iterator[str]:
    """Yield the sentences on the adjustment for a paragraph of methods."""
    if run.verdict.widening is None:
        return
    yield (
        "To allow for spatial dependence among fixes, we estimated the variance of each animal's score from the "
        "spatial spectra of its residuals and of the layers (Clifford et al. 1989)."
    )
    table = sandwich_table(run)
    if table is None:
        yield "It did not exceed that of independent fixes, so the likelihoods were left as they were."
        return

    whose = f"the median {unit_noun(run)}'s" if len(run.unit_ids) > 1 else "its"
    yield (
        f"We rescaled each likelihood to that variance, term by term (Chandler and Bate 2007), which widened {whose} "
        f"interval by a factor of {_factors_text(table, 'own fixes')}."
    )
    if run.members.nesting.above:
        yield "Errors that were shared within an animal or a group entered the model with a known covariance."
    if len(run.animal_ids) > 1:
        yield (
            "We added the error that animals shared by using the same places to the draws, which widened the interval "
            f"of the population mean by a further factor of {_factors_text(table, 'shared landscape')}."
        )


def _factors_text(table: pd.DataFrame, column: str) -> str:
    """Return one column of the table in words: each term's factor, or their range if there are many."""
    factors = table[column]
    if len(table) <= MAX_TERMS_NAMED:
        return ", ".join(f"{factor} for {term}" for term, factor in zip(table["term"], factors, strict=True))
    least = min(factors, key=float)
    greatest = max(factors, key=float)
    return least if least == greatest else f"{least} to {greatest}, depending on the term"
