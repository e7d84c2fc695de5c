"""Rank runs by how well each predicts an animal that it has not seen.

An animal's elpd is the log of the predictive density of its data, under the population of the other animals:

    elpd_j = log mean over s of the integral of L_j(b) N(b | s) db

Here L_j is animal j's likelihood, and s runs over the draws of the population without it.

Clustered fixes exaggerate what any further term adds to that, so L_j then has the sandwich adjustment. That keeps a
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
from dmove.common.term_records import TermRecord
from dmove.inference.dependence.widening import is_two_sided, widened
from dmove.inference.likelihood import Likelihood
from dmove.inference.posterior import Posterior, WorkingPrior
from dmove.inference.stage_one.animal import StageOne
from dmove.inference.stage_two.new_animal import Density, PredictiveDistribution, predictive_density
from dmove.results.folds import leave_each_out
from dmove.runs.finished import FinishedRun

from .comparable import check_comparable

MIN_EFFECTIVE_STATES = 5  # Of the population, on which an animal's elpd rests. With fewer it is rough.
MAX_CORRELATION = 0.99  # Between animals' errors, so that the design effect stays finite.
SAME_DATA_TOLERANCE = 1e-6  # Relative. Two runs' SDs of one term differ by no more than the rounding of their layers.


@dataclass(frozen=True)
class _HeldOutUnit:
    """One unit of a left-out animal, as it is to be predicted."""

    stage_one: StageOne  # Without its draws.
    log_constant: float  # What its log-likelihood lacks of that of its data.

    @property
    def likelihood(self) -> Likelihood:
        """Its only likelihood, since runs with imputed paths are not compared."""
        return self.stage_one.components[0].likelihood

    def best_log_likelihood(self, terms: Sequence[str]) -> float:
        """Return the log-likelihood at the posterior mode of these terms, with all other coefficients at zero."""
        is_kept = np.isin(self.stage_one.terms, terms)
        full_prior = self.stage_one.working_prior
        assert full_prior is not None
        prior = WorkingPrior(full_prior.mean[is_kept], full_prior.root[np.ix_(is_kept, is_kept)])
        likelihood = self.likelihood.with_terms(np.eye(len(is_kept))[is_kept])
        start = self.stage_one.components[0].centre[is_kept]
        mode = Posterior(likelihood, prior).mode(start).point
        return float(likelihood(mode[None])[0]) + self.log_constant


@dataclass(frozen=True)
class _HeldOutAnimal:
    """An animal's units, and the predictive density of their data."""

    units: list[_HeldOutUnit]
    density: Density


@dataclass(frozen=True)
class _PredictedRun:
    """A run's terms, and how well it predicts each of its animals."""

    records: Mapping[str, TermRecord]
    animals: Mapping[str, _HeldOutAnimal]

    def elpd(self) -> np.ndarray:
        """Return each animal's elpd."""
        return np.array([animal.density.log for animal in self.animals.values()])

    def best_log_likelihoods(self, terms: Sequence[str]) -> np.ndarray:
        """Return the most that each animal's log-likelihood can be with these terms alone."""
        totals = []
        for animal in self.animals.values():
            totals.append(sum(unit.best_log_likelihood(terms) for unit in animal.units))
        return np.array(totals)

    def used_sds(self, term: str) -> np.ndarray:
        """Return a term's SD over the used rows of each unit. It is zero in a unit that lacks the term."""
        sds = []
        for animal in self.animals.values():
            for unit in animal.units:
                terms = unit.stage_one.terms
                moments = unit.stage_one.moments
                assert moments is not None
                sds.append(moments.sd[terms.index(term)] if term in terms else 0.0)
        return np.array(sds)


def compare(runs: Mapping[str, FinishedRun], client: Client | str | None, workers: int | None) -> pd.DataFrame:
    """Return the table of `dmove.compare`, for runs that are given by name."""
    check_comparable(runs)
    _warn_of_runs(runs)
    folds = leave_each_out(list(runs.values()), _predict_animal, client, workers)
    predicted = {}
    for (name, run), by_animal in zip(runs.items(), folds, strict=True):
        animals = {animal: fold.score for animal, fold in by_animal.items()}
        predicted[name] = _PredictedRun(run.term_records, animals)
        _warn_of_rough_elpd(name, animals)

    elpd = {name: run.elpd() for name, run in predicted.items()}
    is_adjusted = any(run.verdict.widening for run in runs.values())
    if is_adjusted:
        note("The fixes cluster, so what each run adds, and its standard error, allow for that.", code="elpd-adjusted")
        for name, shift in _shifts_to_one_scale(predicted).items():
            elpd[name] = elpd[name] + shift

    best = max(elpd, key=lambda name: elpd[name].sum())
    rows = []
    for name, values in elpd.items():
        differences = values - elpd[best]
        design_effect = _design_effect(predicted[name], predicted[best]) if is_adjusted else 1
        standard_error = np.sqrt(len(values) * differences.var(ddof=1) * design_effect)
        rows.append((name, values.sum(), differences.sum(), standard_error))
    table = pd.DataFrame(rows, columns=["run", "elpd", "difference", "se"])
    return table.sort_values("elpd", ascending=False, kind="stable", ignore_index=True)


def _warn_of_runs(runs: Mapping[str, FinishedRun]) -> None:
    for name, run in runs.items():
        for problem in run.verdict.problems:
            warn(f"{name}: {problem.template}", code=problem.code)
    if all(run.verdict.widening is None for run in runs.values()):
        warn(
            "These runs take their fixes as independent. If the fixes cluster, a larger model wins even when what it "
            "adds is noise. Resource and step selection on tracks allow for that with `--dependence spatial`.",
            code="comparison-assumes-independence",
        )


def _warn_of_rough_elpd(run_name: str, animals: Mapping[str, _HeldOutAnimal]) -> None:
    unlikely = [name for name, animal in animals.items() if animal.density.states < MIN_EFFECTIVE_STATES]
    if unlikely:
        warn(
            f"In {run_name}, the others make {listing(unlikely)} so unlikely that its elpd is rough, and probably too "
            "low.",
            code="rough-elpd",
        )


def _predict_animal(
    run: FinishedRun, animal: str, predictive: PredictiveDistribution, rng: np.random.Generator
) -> _HeldOutAnimal:
    """Return the density of an animal's data, under the predictive distribution that the other animals give."""
    units = _held_out_units(run, animal)
    terms = list(run.verdict.order)
    likelihoods = []
    for unit in units:
        columns = [terms.index(term) for term in unit.stage_one.terms]
        likelihoods.append(unit.likelihood.with_terms(np.eye(len(terms))[:, columns]))
    log_density, states = predictive_density(likelihoods, predictive, rng)
    log_constant = sum(unit.log_constant for unit in units)
    return _HeldOutAnimal(units, Density(log_density + log_constant, states))


def _held_out_units(run: FinishedRun, animal: str) -> list[_HeldOutUnit]:
    """Return an animal's units, with the sandwich adjustment if the run made one."""
    unit_ids = run.members.units_of(animal)
    stage_ones = [run.animal_fit(unit).stage_one for unit in unit_ids]
    period_factors = _variance_factors_of_periods(stage_ones) if run.verdict.widening else []
    units = []
    for index, (unit, stage_one) in enumerate(zip(unit_ids, stage_ones, strict=True)):
        log_constant = run.model.log_constant(unit)
        if period_factors and stage_one.terms and stage_one.clustering is not None:
            adjusted = widened(stage_one, period_factors[index] * run.inflation(unit, stage_one.terms))
            # The adjusted likelihood is to have the same value at the mode.
            mode = stage_one.clustering.mode[None]
            log_constant += (stage_one.components[0].likelihood(mode) - adjusted.components[0].likelihood(mode))[0]
            stage_one = adjusted
        without_draws = replace(stage_one, draws=stage_one.draws[:0], log_prior=stage_one.log_prior[:0])
        units.append(_HeldOutUnit(without_draws, log_constant))
    return units


def _errors_by_term(stage_one: StageOne) -> dict[str, np.ndarray]:
    """Return each two-sided term's errors on random landscapes. The product of two units' is their correlation."""
    assert stage_one.clustering is not None
    errors = stage_one.clustering.errors
    return {stage_one.terms[index]: errors[index] for index in np.flatnonzero(is_two_sided(stage_one))}


def _variance_factors_of_periods(stage_ones: Sequence[StageOne]) -> list[np.ndarray]:
    """Return a factor on each period's variance of each term, since periods that share errors say less together.

    It is the sum of the correlations of its errors with those of all the animal's periods, and at least 1.
    """
    errors = [_errors_by_term(stage_one) for stage_one in stage_ones]
    totals = {}
    for term in set().union(*errors):
        totals[term] = sum(period[term] for period in errors if term in period)
    factors = []
    for stage_one, period in zip(stage_ones, errors, strict=True):
        by_term = {term: max(1, period[term] @ totals[term]) for term in period}
        factors.append(np.array([by_term.get(term, 1) for term in stage_one.terms]))
    return factors


def _shared_terms(first: _PredictedRun, second: _PredictedRun) -> dict[str, str]:
    """Return the name in the second run of each term that the first shares with it, in any units and with any zero."""
    unmatched = dict(second.records)
    shared = {}
    for term, record in first.records.items():
        equivalents = [name for name, other in unmatched.items() if record.is_equivalent_to(other)]
        for name in sorted(equivalents, key=lambda name: name != term):
            # Two runs may give one name to different rasters, or define a season differently.
            if _are_proportional(first.used_sds(term), second.used_sds(name)):
                shared[term] = name
                del unmatched[name]
                break
    return shared


def _are_proportional(first: np.ndarray, second: np.ndarray) -> bool:
    if not first.any() or not second.any():
        return bool(first.any() == second.any())
    return np.allclose(second / second.sum(), first / first.sum(), rtol=SAME_DATA_TOLERANCE, atol=0)


def _shifts_to_one_scale(runs: Mapping[str, _PredictedRun]) -> dict[str, np.ndarray]:
    """Return what to add to each animal's elpd in each run, so that shared terms do equally well in all runs.

    From the smallest up, each run is measured against the smaller one from which it differs in the fewest terms.
    """
    sizes = {name: len(run.records) for name, run in runs.items()}
    smallest, *others = sorted(runs, key=sizes.__getitem__)
    shifts = {smallest: np.zeros(1)}
    for name in others:
        shared = {smaller: _shared_terms(runs[name], runs[smaller]) for smaller in shifts}
        unshared_counts = {smaller: sizes[name] + sizes[smaller] - 2 * len(shared[smaller]) for smaller in shifts}
        nearest = min(unshared_counts, key=unshared_counts.__getitem__)
        best_of_nearest = runs[nearest].best_log_likelihoods(list(shared[nearest].values()))
        best_of_this = runs[name].best_log_likelihoods(list(shared[nearest]))
        shifts[name] = shifts[nearest] + best_of_nearest - best_of_this
    return shifts


def _design_effect(first: _PredictedRun, second: _PredictedRun) -> float:
    """Return the factor on the variance of a sum over J animals, as estimated from their spread, if they share errors.

    With a correlation r it is (1 + (J - 1) r) / (1 - r). The largest r of the terms in which the runs differ is taken.
    """
    shared = _shared_terms(first, second)
    correlation = max(
        _largest_error_correlation(first, first.records.keys() - shared.keys()),
        _largest_error_correlation(second, second.records.keys() - shared.values()),
    )
    return (1 + (len(first.animals) - 1) * correlation) / (1 - min(correlation, MAX_CORRELATION))


def _largest_error_correlation(run: _PredictedRun, terms: set[str]) -> float:
    """Return the largest, over some terms, of the mean correlation between two animals' errors, or else zero.

    With e_j the unit vector of animal j's errors, e_i'e_j has the mean (|sum of e_j|^2 / J - 1) / (J - 1).
    """
    errors_by_animal = []
    for animal in run.animals.values():
        errors_by_animal.append([_errors_by_term(unit.stage_one) for unit in animal.units])
    largest = 0.0
    for term in terms:
        unit_vectors = []
        for periods in errors_by_animal:
            total = np.sum([errors[term] for errors in periods if term in errors], axis=0)
            length = np.linalg.norm(total)
            if length:
                unit_vectors.append(total / length)
        count = len(unit_vectors)
        if count > 1:
            squared_length = np.square(np.sum(unit_vectors, axis=0)).sum()
            largest = max(largest, (squared_length / count - 1) / (count - 1))
    return largest
