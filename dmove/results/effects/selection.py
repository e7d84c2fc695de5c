"""Relative selection strength (RSS): how many times as likely one set of conditions is to be used as another.

    RSS = exp(d'b),    d = x(conditions) - x(reference),

where x(.) is the row of the design matrix under some conditions and b the coefficients. The model supplies d. For
CTDS, its d makes the ratio one of residence times. Each posterior draw of b gives one draw of the RSS.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import warn
from dmove.inference.summaries import QUANTILES
from dmove.models.fitted.terms import Conditions
from dmove.runs.finished import FinishedRun

from .coefficients import formula_conditions, mean_at_traits, shifts_at_traits, trait_conditions, with_trait_spelling

MAX_LOG_RATIO = 700  # The exponential overflows a little above this.

# The parameters that give one row each, by the row's label.
POPULATION_ROWS = {"population mean": "mu", "new animal": "new_animal"}
# Those that give a row for each member, each with the array of its members' ids.
MEMBER_ROWS = {"group": ("beta_group", "nest"), "animal": ("beta", "animal"), "period": ("beta_period", "period")}


def relative_selection(run: FinishedRun, conditions: Conditions, reference: Conditions) -> pd.DataFrame:
    """Return the posterior of the RSS, with a row for the population mean, a new animal, and each member.

    The columns are the quantiles of the RSS, the mean and SD of its log, and the probability that it is over 1.
    """
    run.habitat_model("Relative selection")
    values = [*conditions.values(), *reference.values()]
    if any(np.ndim(value) for value in values):
        raise InputError("Give one value for each variable, as in {'elev': 1200}.", code="several-held-values")
    conditions = with_trait_spelling(run, conditions)
    reference = with_trait_spelling(run, reference)
    traits = _common_traits(run, conditions, reference)
    difference = _design_difference(run, conditions, reference)
    _warn_of_flagged_terms(run, difference)

    rows = []
    for label, member, coefficients in _coefficients_by_row(run, traits):
        log_rss = (coefficients @ difference).ravel()
        # The ratio's own mean need not exist, so it is given by its quantiles.
        log_quantiles = np.percentile(log_rss, QUANTILES)
        quantiles = np.exp(np.minimum(log_quantiles, MAX_LOG_RATIO))
        p_above_1 = (log_rss > 0).mean()
        rows.append([label, member, *quantiles, log_rss.mean(), log_rss.std(ddof=1), p_above_1])
    quantile_names = [f"q{percent}" for percent in QUANTILES]
    return pd.DataFrame(rows, columns=["who", "animal", *quantile_names, "log_mean", "log_sd", "p_above_1"])


def _common_traits(run: FinishedRun, conditions: Conditions, reference: Conditions) -> Conditions:
    """Return the traits that either side sets. They decide b and not d, so the two sides must agree on them."""
    traits = trait_conditions(run, {**reference, **conditions})
    reference_traits = trait_conditions(run, reference)
    differing = [name for name, value in reference_traits.items() if value != traits[name]]
    if differing:
        raise InputError(
            f"{listing(differing)} describes the animals, and not the places that are compared. Give one value for "
            "both sides.",
            code="trait-differs-between-sides",
        )
    return traits


def _design_difference(run: FinishedRun, conditions: Conditions, reference: Conditions) -> np.ndarray:
    """Return d, with one value for each term, and warn if it extrapolates."""
    model = run.habitat_model("Relative selection")
    terms = model.terms
    conditions = terms.with_class_values(formula_conditions(run, conditions))
    reference = terms.with_class_values(formula_conditions(run, reference))

    # What only one side names is the same on both, so that it sets the context of an interaction. An empty reference
    # stays empty, and stands for typical values.
    conditions = {**reference, **conditions}
    if reference:
        reference = {**conditions, **reference}

    difference = model.log_ratio(conditions, reference)
    if not np.isfinite(difference).all():
        raise InputError(
            "A term is infinite or undefined under these conditions. Keep within the layers' ranges.",
            code="term-not-finite",
        )

    outside: set[str] = set()
    for side in (conditions, reference):
        outside.update(name for name, is_outside in terms.out_of_range(side).items() if is_outside)
    if outside:
        warn(
            f"The value of {listing(sorted(outside))} is outside what was available to the animals, so this "
            "extrapolates.",
            code="extrapolation",
        )
    return difference


def _warn_of_flagged_terms(run: FinishedRun, difference: np.ndarray) -> None:
    flags = run.flags()
    flagged = []
    for term, weight in zip(run.verdict.order, difference, strict=True):
        if weight != 0 and term in flags:
            flagged.append(f"{term} ({flags[term]})")
    if flagged:
        warn(f"This ratio rests on {listing(flagged)}, so the prior sets its size.", code="ratio-set-by-prior")


def _coefficients_by_row(run: FinishedRun, traits: Conditions) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield each row's label, its member's id if it has one, and its b as chains by draws by terms."""
    if traits:
        draws = _draws_at_traits(run, traits)
    else:
        draws = run.draws("mu", "new_animal", "beta", "animal", "beta_group", "nest", "beta_period", "period")
    for label, parameter in POPULATION_ROWS.items():
        if parameter in draws:
            yield label, "", draws[parameter]
    for label, (parameter, ids) in MEMBER_ROWS.items():
        for index, member in enumerate(draws.get(ids, ())):
            yield label, member, draws[parameter][:, :, index]


def _draws_at_traits(run: FinishedRun, traits: Conditions) -> dict[str, np.ndarray]:
    """Return the draws of the mean and the animals. The other rows would mix all values of the traits."""
    fitted = run.draws("mu", "beta", "effect", "animal")
    draws = {"animal": fitted["animal"]}
    draws["beta"] = fitted["beta"] + shifts_at_traits(run, fitted, traits)
    if "mu" in fitted:
        draws["mu"] = mean_at_traits(run, fitted, traits)
    return draws
