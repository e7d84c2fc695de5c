"""Rank runs by how well each predicts an animal that it has not seen.

An animal's elpd is the log of the predictive density of its data, under the population of the other animals. Clustered
fixes exaggerate what any further term adds to that, so it is then taken under the widened likelihood. Widening keeps a
likelihood's peak, which a further term always raises. So two runs are measured from a point that they have in common:
the best that their shared terms can do.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from distributed import Client

from dmove.common.errors import listing
from dmove.common.notices import note, warn
from dmove.inference.dependence.widening import is_two_sided, widened
from dmove.inference.likelihood import Likelihood
from dmove.inference.posterior import Posterior, WorkingPrior
from dmove.inference.stage_one.animal import StageOne
from dmove.inference.stage_two.new_animal import Density, Prospect, predictive_density
from dmove.results.folds import leave_each_out
from dmove.runs.finished import FinishedRun

from .comparable import check_comparable

FEWEST_STATES = 5
INDEPENDENT = (
    "These runs take their fixes as independent. If the fixes cluster, a larger model wins even when what it adds is "
    "noise. Resource and step selection on tracks allow for that with --dependence spatial."
)


@dataclass(frozen=True)
class _Unit:
    """One unit of a left-out animal, as it is to be predicted."""

    one: StageOne  # Without its draws.
    log_constant: float  # What its likelihood lacks.

    @property
    def likelihood(self) -> Likelihood:
        return self.one.components[0].likelihood

    def best_with(self, terms: Sequence[str]) -> float:
        """The log-likelihood at the mode of these terms, with all others at zero."""
        kept, prior = np.isin(self.one.terms, terms), self.one.working_prior
        assert prior is not None
        likelihood = self.likelihood.with_terms(np.eye(len(kept))[kept])
        posterior = Posterior(likelihood, WorkingPrior(prior.mean[kept], prior.root[np.ix_(kept, kept)]))
        return float(likelihood(posterior.mode(self.one.components[0].centre[kept]).point[None])[0]) + self.log_constant


@dataclass(frozen=True)
class _Predicted:
    units: list[_Unit]
    density: Density


Predictions = Mapping[str, _Predicted]  # Of one run, by animal.


def compare(runs: Mapping[str, FinishedRun], client: Client | str | None, workers: int | None) -> pd.DataFrame:
    """The runs are by name."""
    check_comparable(runs)
    for name, run in runs.items():
        for problem in run.verdict.problems:
            warn(f"{name}: {problem.template}", code=problem.code)
    if all(run.verdict.widening is None for run in runs.values()):
        warn(INDEPENDENT)
    judged = leave_each_out(list(runs.values()), _predicted, client, workers)
    found = {name: {animal: each.found for animal, each in own.items()} for name, own in zip(runs, judged, strict=True)}
    for name, own in found.items():
        if odd := [animal for animal, each in own.items() if each.density.states < FEWEST_STATES]:
            warn(f"In {name}, the others make {listing(odd)} so unlikely that its elpd is rough, and probably too low.")
    is_widened = any(run.verdict.widening for run in runs.values())
    if is_widened:
        note("The fixes cluster, so what each run adds, and its standard error, allow for that.")
    elpd = _on_one_scale(found, is_widened)
    best, rows = max(elpd, key=lambda name: elpd[name].sum()), []
    for name, values in elpd.items():
        differences = values - elpd[best]
        effect = _design_effect(found[name], found[best]) if is_widened else 1
        rows.append((name, values.sum(), differences.sum(), np.sqrt(len(values) * differences.var(ddof=1) * effect)))
    table = pd.DataFrame(rows, columns=["run", "elpd", "difference", "se"])
    return table.sort_values("elpd", ascending=False, kind="stable", ignore_index=True)


def _predicted(run: FinishedRun, animal: str, prospect: Prospect, rng: np.random.Generator) -> _Predicted:
    ids, terms = run.members.units_of(animal), list(run.verdict.order)
    ones, constants = [run.animal_fit(unit).stage_one for unit in ids], list(map(run.model.log_constant, ids))
    for place, factor in enumerate(_factors_for_periods(ones) if run.verdict.widening else ()):
        if (one := ones[place]).terms and one.clustering is not None:
            ones[place], mode = widened(one, factor * run.inflation(ids[place], one.terms)), one.clustering.mode[None]
            constants[place] += (one.components[0].likelihood(mode) - ones[place].components[0].likelihood(mode))[0]
    units = [
        _Unit(replace(one, draws=one.draws[:0], log_prior=one.log_prior[:0]), c)
        for one, c in zip(ones, constants, strict=True)
    ]
    likelihoods = [
        each.likelihood.with_terms(np.eye(len(terms))[:, [terms.index(term) for term in each.one.terms]])
        for each in units
    ]
    log, states = predictive_density(likelihoods, prospect, rng)
    return _Predicted(units, Density(log + sum(constants), states))


def _errors(one: StageOne) -> dict[str, np.ndarray]:
    """Each term's errors on random landscapes. The product of two units' is their correlation."""
    assert one.clustering is not None
    return {
        term: each
        for term, each, known in zip(one.terms, one.clustering.errors, is_two_sided(one), strict=True)
        if known
    }


def _factors_for_periods(ones: Sequence[StageOne]) -> list[np.ndarray]:
    """Periods that share their errors say less together than apart. These factors on their variances allow for it."""
    errors = list(map(_errors, ones))
    totals = {term: sum(own[term] for own in errors if term in own) for term in set().union(*errors)}
    return [
        np.array([max(1, own[term] @ totals[term]) if term in own else 1 for term in one.terms])
        for one, own in zip(ones, errors, strict=True)
    ]


def _terms(run: Predictions) -> dict[str, np.ndarray]:
    """Each term's mean and SD over the uses of each unit. By these it is known again, however it is written."""
    ones = [unit.one for each in run.values() for unit in each.units]
    found: dict[str, np.ndarray] = {}
    for place, one in enumerate(ones):
        assert one.moments is not None
        for term, mean, sd in zip(one.terms, one.moments.mean, one.moments.sd, strict=True):
            found.setdefault(term, np.zeros((2, len(ones))))[:, place] = mean, sd
    return found


def _shared_terms(first: Predictions, other: Predictions) -> dict[str, str]:
    """From a term of the first to the same in the other, which may have other units or another zero."""
    ours, theirs, shared = _terms(first), _terms(other), {}
    for term, (mean, sd) in ours.items():
        for name, (their_mean, their_sd) in sorted(theirs.items(), key=lambda each: each[0] != term):
            scale = their_sd.sum() / sd.sum() if sd.any() else float(name == term)
            apart = min(np.ptp(their_mean - sign * scale * mean) for sign in (1, -1))
            if scale and np.allclose(their_sd, scale * sd, 1e-6, 0) and apart <= 1e-6 * their_sd.max():
                shared[term] = name
                del theirs[name]
                break
    return shared


def _on_one_scale(runs: Mapping[str, Predictions], is_widened: bool) -> dict[str, np.ndarray]:
    """Each animal's elpd. From the smallest up, each run is measured against the one most like it."""
    elpd = {name: np.array([each.density.log for each in own.values()]) for name, own in runs.items()}
    sizes = {name: len(_terms(own)) for name, own in runs.items()}
    by_size, shifts = sorted(runs, key=sizes.__getitem__), dict.fromkeys(runs, np.zeros(1))
    for place, name in enumerate(by_size if is_widened else []):
        if shared := {other: _shared_terms(runs[name], runs[other]) for other in by_size[:place]}:
            like = min(shared, key=lambda other: sizes[other] - 2 * len(shared[other]))
            theirs, ours = (
                np.array([sum(unit.best_with(terms) for unit in each.units) for each in runs[which].values()])
                for which, terms in [(like, list(shared[like].values())), (name, list(shared[like]))]
            )
            shifts[name] = shifts[like] + theirs - ours
    return {name: elpd[name] + shifts[name] for name in runs}


def _design_effect(first: Predictions, other: Predictions) -> float:
    """The factor on the variance of a sum over J animals, as estimated from their spread, if they share errors.

    With a correlation r it is (1 + (J - 1) r) / (1 - r). The largest r of the terms in which the runs differ is taken.
    """
    shared, highest = _shared_terms(first, other), 0.0
    for run, known in [(first, set(shared)), (other, set(shared.values()))]:
        errors = [[_errors(unit.one) for unit in each.units] for each in run.values()]
        for term in _terms(run).keys() - known:
            rows = [np.sum(own, axis=0) for units in errors if (own := [each[term] for each in units if term in each])]
            if len(rows := [row / length for row in rows if (length := np.linalg.norm(row))]) > 1:
                highest = max(highest, (np.square(np.sum(rows, axis=0)).sum() / len(rows) - 1) / (len(rows) - 1))
    return (1 + (len(first) - 1) * highest) / (1 - min(highest, 0.99))
