"""Relative selection strength: exp((x1 - x2)'b), for two sets of conditions."""

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import warn
from dmove.inference.summaries import QUANTILES
from dmove.models.fitted.terms import Conditions
from dmove.runs.finished import FinishedRun

from .coefficients import changes_given, mean_given, respelt, traits_among


def relative_selection(run: FinishedRun, conditions: Conditions, reference: Conditions) -> pd.DataFrame:
    model = run.habitat_model("Relative selection")
    terms = model.terms
    if any(np.ndim(value) for each in (conditions, reference) for value in each.values()):
        raise InputError("Give one value for each variable, as in {'elev': 1200}.")
    conditions, reference = (respelt(run, each) for each in (conditions, reference))
    traits = traits_among(run, {**reference, **conditions})
    if differing := [name for name, value in traits_among(run, reference).items() if value != traits[name]]:
        raise InputError(f"{listing(differing)} says which animals choose, not what. Give one value for both sides.")
    conditions, reference = (
        terms.with_values({name: value for name, value in each.items() if name not in traits or name in terms.typical})
        for each in (conditions, reference)
    )
    # What only one side names is the same on both, so that it sets the context of an interaction.
    conditions, reference = {**reference, **conditions}, {**conditions, **reference} if reference else {}
    change = model.log_ratio(conditions, reference)
    if not np.isfinite(change).all():
        raise InputError("A term is infinite or undefined under these conditions. Keep within the layers' ranges.")
    if beyond := {name for each in (conditions, reference) for name, out in terms.out_of_range(each).items() if out}:
        warn(
            f"The value of {listing(sorted(beyond))} is outside what was available to the animals, so this "
            "extrapolates."
        )
    flags = run.flags()
    if flagged := [
        f"{c.name} ({flags[c.name]})" for c, each in zip(terms.columns, change, strict=True) if each and c.name in flags
    ]:
        warn(f"This ratio rests on {listing(flagged)}, so the prior sets its size.")

    draws = run.draws("mu", "new_animal", "beta", "animal", "beta_group", "nest", "beta_period", "period")
    if traits:  # The other rows mix all values of the traits.
        own = run.draws("mu", "beta", "effect", "animal")
        draws = {"beta": own["beta"] + changes_given(run, own, traits), "animal": own["animal"]}
        draws |= {"mu": mean_given(run, own, traits)} if "mu" in own else {}
    sources = [
        (who, "", draws[name])
        for who, name in [("population mean", "mu"), ("new animal", "new_animal")]
        if name in draws
    ]
    for who, name, ids in [
        ("group", "beta_group", "nest"),
        ("animal", "beta", "animal"),
        ("period", "beta_period", "period"),
    ]:
        sources += [(who, each, draws[name][:, :, place]) for place, each in enumerate(draws.get(ids, ()))]
    rows = []
    for who, animal, coefficients in sources:
        logs = (coefficients @ change).ravel()
        # The ratio's own mean need not exist, so it is given by its quantiles.
        quantiles = np.exp(np.minimum(np.percentile(logs, QUANTILES), 700))
        rows.append([who, animal, *quantiles, logs.mean(), logs.std(ddof=1), (logs > 0).mean()])
    return pd.DataFrame(
        rows, columns=["who", "animal", *(f"q{each}" for each in QUANTILES), "log_mean", "log_sd", "p_above_1"]
    )
