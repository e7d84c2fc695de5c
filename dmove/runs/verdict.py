"""Whether a result can be trusted, and if not, which animals and terms are at fault and what to do."""

from collections.abc import Iterator

import numpy as np

from dmove.common.errors import listing
from dmove.common.notices import Notice, Severity
from dmove.inference.stage_two.hierarchy import Hierarchy
from dmove.inference.stage_two.sampling import (
    AMPLE_POOL,
    LEAST_EFFECTIVE_SIZE,
    MOST_R_HAT,
    Sampling,
    StageTwo,
    unconverged,
)
from dmove.models.job import AnimalFit
from dmove.models.record import Facts

from .result import TermWidening

MOST_LIKELIHOOD_ERROR = 0.1
MOST_STAGE_ONE_R_HAT = 1.05


def animal_table(fits: dict[str, AnimalFit], result: StageTwo) -> dict[str, Facts]:
    table: dict[str, Facts] = {}
    for place, (animal, fit) in enumerate(fits.items()):
        one, resampling = fit.stage_one, result.resampling
        table[animal] = {
            **fit.facts,
            "stage_one_draws": len(one.draws),
            "stage_one_ess": round(one.effective_size, 1),
            "stage_one_r_hat": one.r_hat,
            "nodes": sum(len(part.likelihood.log_weight) for part in one.components) or None,
            "likelihood_error": one.likelihood_error,
            "acceptance": float(resampling.acceptance[place]) if resampling else None,
            "distinct_draws": round(float(resampling.pools.units[place]), 1) if resampling else None,
        }
    return table


def widening_table(animals: list[str], model: Hierarchy, result: StageTwo) -> dict[str, TermWidening] | None:
    if model.widening is None:
        return {} if all(one.clustering is not None for one in model.units) else None
    factors = np.sqrt(model.widening.own).round(3)
    return {
        term: TermWidening(
            {animal: float(factors[j, k]) for j, animal in enumerate(animals) if model.informed[j, k]},
            round(float(result.shared_widening[k]), 3),
        )
        for k, term in enumerate(model.terms)
    }


def animal_warnings(fits: dict[str, AnimalFit]) -> list[Notice]:
    animals: dict[Notice, list[str]] = {}
    for animal, fit in fits.items():
        for notice in fit.details.warnings:
            animals.setdefault(notice, []).append(animal)
    return [notice.about(listing(own)) for notice, own in animals.items()]


def _depleted(animals: list[str], result: StageTwo, least: float) -> list[int]:
    """The animals at fault, worst first."""
    if result.resampling is None or result.resampling.fewest >= least:
        return []
    pools = result.resampling.pools
    short = [int(place) for place in np.argsort(pools.units) if pools.units[place] < least]
    return short or [int(place) for place in np.argsort(-pools.blame)[: max(1, min(5, len(animals) // 2))]]


def route_reason(animals: list[str], result: StageTwo, sampling: Sampling) -> str:
    if result.route == "resample":
        renewed = [animals[place] for place in result.resampling.renewed] if result.resampling else []
        anew = f" Half of those of {listing(renewed, 5)} were drawn anew, nearer the population." if renewed else ""
        return f"Stage two resampled the animals' stage-one draws (Hooten et al. 2016).{anew}"
    joint = "Stage two sampled the joint model on the animals' compact likelihoods"
    if sampling.route != "joint" and result.resampling is None:
        return f"{joint}, since a fixed term cannot be resampled."
    if sampling.route == "joint":
        return f"{joint}, as asked."
    if _depleted(animals, result, AMPLE_POOL):
        return f"{joint}, since the population is too tight for resampling. The posterior is the same."
    return f"{joint}, since resampling mixed slowly."


def problems(
    fits: dict[str, AnimalFit],
    model: Hierarchy,
    result: StageTwo,
    sampling: Sampling,
    labels: list[tuple[str, ...]],
    effective_size: np.ndarray,
    r_hat: np.ndarray,
) -> list[Notice]:
    found = list(_stage_one_problems(fits, result))
    failing = np.flatnonzero(unconverged(effective_size, r_hat))
    short = _depleted(list(fits), result, AMPLE_POOL) if result.route == "resample" and len(failing) else []
    if short and not sampling.too_short:
        found.append(Notice("depleted-draws", Severity.PROBLEM, _depletion_problem(list(fits), short, model, result)))
    if len(failing):
        worst = failing[np.argsort(effective_size[failing])]
        names = (
            f"{' '.join(filter(None, labels[row][:-1]))} ({effective_size[row]:.0f}, {r_hat[row]:.3f})" for row in worst
        )
        remedy = f" Raise --max-sweeps (now {sampling.max_sweeps:,}), or simplify the formula."
        if sampling.chains * sampling.draws < 5 * LEAST_EFFECTIVE_SIZE:
            remedy = f" Keep more draws: --draws is {sampling.draws}, and the default is 1,000."
        found.append(
            Notice(
                "not-converged",
                Severity.PROBLEM,
                f"Not converged: {len(failing)} of {len(labels)} quantities have an effective size under "
                f"{LEAST_EFFECTIVE_SIZE} or an R-hat over {MOST_R_HAT}, after {result.sweeps:,} sweeps. With effective "
                f"size and R-hat: {listing(names, 6)}.{'' if short and not sampling.too_short else remedy}",
            )
        )
    return found


def _stage_one_problems(fits: dict[str, AnimalFit], result: StageTwo) -> Iterator[Notice]:
    ones = {animal: fit.stage_one for animal, fit in fits.items()}
    if rough := [
        f"{a} ({one.likelihood_error:.2g})"
        for a, one in ones.items()
        if (one.likelihood_error or 0) > MOST_LIKELIHOOD_ERROR
    ]:
        yield Notice(
            "inaccurate-likelihood",
            Severity.PROBLEM,
            f"The compact likelihood is not accurate enough for {listing(rough)}; its error should be under "
            f"{MOST_LIKELIHOOD_ERROR}. Use fewer terms, merge rare classes, transform terms with extreme values, as "
            "with log(), or --exclude an animal that has only a few fixes.",
        )
    if unmixed := [f"{a} ({one.r_hat:.2f})" for a, one in ones.items() if (one.r_hat or 1) > MOST_STAGE_ONE_R_HAT]:
        yield Notice(
            "stage-one-not-converged",
            Severity.PROBLEM,
            f"The stage-one chains have not converged for {listing(unmixed)}, by R-hat. Run them longer, without "
            "warm-up draws.",
        )


def _depletion_problem(animals: list[str], short: list[int], model: Hierarchy, result: StageTwo) -> str:
    assert result.resampling is not None
    pools, acceptance, beta = result.resampling.pools, result.resampling.acceptance, result.trace.beta
    described = []
    for place in short:
        one, pooled = model.units[place], beta[:, :, place, model.columns[place]]
        # The term at fault is the one that pooling shrinks or moves the most.
        shrunk = np.log(one.draws.std(axis=0) / np.maximum(pooled.std(axis=(0, 1)), 1e-300))
        moved = np.square((pooled.mean(axis=(0, 1)) - one.draws.mean(axis=0)) / one.draws.std(axis=0)) / 2
        term = one.terms[int(np.argmax(np.where(one.informed, shrunk + moved, -np.inf)))]
        described.append(
            f"{animals[place]} ({pools.units[place]:.0f} distinct, {acceptance[place]:.2%} accepted, mainly {term})"
        )
    remedy = (
        "Leave out --stage-two resample, and dmove will sample the compact likelihoods instead."
        if model.has_likelihoods
        else "More sweeps will not help. Give these animals many more stage-one draws, refit them under a working "
        "prior nearer the population, or pool fewer terms."
    )
    return (
        f"The pools of stage-one draws are depleted, so the intervals may be wrong: {listing(described, 5)}. {remedy}"
    )
