"""Judge whether a result can be trusted, and if not, say which animals and terms are at fault and what to do.

Here an "animal" is whatever has a stage one, so with `--split` it is one period of an animal.
"""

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
from dmove.store.migration import in_present_form

from .result import TermWidening

MAX_LIKELIHOOD_ERROR = 0.1  # The error of the surrogate log-likelihood, as stage one measured it against the exact one.
MAX_STAGE_ONE_R_HAT = 1.05  # Only draws that came in chains have an R-hat.
MAX_BLAMED_ANIMALS = 5  # In a message about draws that are too few only when taken together.


def animal_table(fits: dict[str, AnimalFit], result: StageTwo) -> dict[str, Facts]:
    """Return each animal's row of `Fit.animals`: its data, the quality of its stage one, and how its draws fared."""
    table: dict[str, Facts] = {}
    for index, (animal, fit) in enumerate(fits.items()):
        stage_one = fit.stage_one
        quadrature_points = sum(len(component.likelihood.log_weight) for component in stage_one.components)
        acceptance = None
        distinct_draws = None
        if result.resampling:
            acceptance = float(result.resampling.acceptance[index])
            distinct_draws = round(float(result.resampling.pools.units[index]), 1)
        table[animal] = {
            **fit.facts,
            "stage_one_draws": len(stage_one.draws),
            "stage_one_ess": round(stage_one.effective_size, 1),
            "stage_one_r_hat": stage_one.r_hat,
            "nodes": quadrature_points or None,
            "likelihood_error": stage_one.likelihood_error,
            "acceptance": acceptance,
            "distinct_draws": distinct_draws,
        }
    return table


def widening_table(animals: list[str], model: Hierarchy, result: StageTwo) -> dict[str, TermWidening] | None:
    """Return, for each term, the factors by which the sandwich adjustment widened its intervals.

    The table is empty if the run allowed for dependence among fixes and saw none, and is None if it did not allow.
    """
    if model.widening is None:
        allowed_for_dependence = all(unit.clustering is not None for unit in model.units)
        return {} if allowed_for_dependence else None
    factors = np.sqrt(model.widening.own).round(3)  # From factors on variances, as animals by terms.
    table = {}
    for column, term in enumerate(model.terms):
        factor_of_animal = {}
        for row, animal in enumerate(animals):
            if model.informed[row, column]:
                factor_of_animal[animal] = float(factors[row, column])
        shared_factor = round(float(result.shared_widening[column]), 3)
        table[term] = TermWidening(factor_of_animal, shared_factor)
    return table


def animal_warnings(fits: dict[str, AnimalFit]) -> list[Notice]:
    """Return each warning of stage one once, naming all the animals that it is about.

    Animals that are reused from an earlier release are listed with the new ones that have the same warning.
    """
    distinct = dict.fromkeys(notice for fit in fits.values() for notice in fit.details.warnings)
    animals_by_notice: dict[Notice, list[str]] = {}
    for animal, fit in fits.items():
        for notice in fit.details.warnings:
            animals_by_notice.setdefault(in_present_form(notice, distinct), []).append(animal)
    return [notice.about(listing(animals)) for notice, animals in animals_by_notice.items()]


def route_reason(animals: list[str], result: StageTwo, sampling: Sampling) -> str:
    """Return a sentence or two on how stage two ran, and why."""
    if result.route == "resample":
        reason = "Stage two resampled the animals' stage-one draws (Hooten et al. 2016)."
        if result.resampling and result.resampling.renewed:
            renewed = [animals[index] for index in result.resampling.renewed]
            reason += f" Half of those of {listing(renewed, 5)} were drawn anew, nearer the population."
        return reason
    joint = "Stage two sampled the joint model on the animals' compact likelihoods"
    if sampling.route == "joint":
        return f"{joint}, as asked."
    if result.resampling is None:
        return f"{joint}, since a fixed term cannot be resampled."
    if _depleted_animals(result):
        return f"{joint}, since resampling rested on too few distinct draws. The posterior is the same."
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
    """Return the checks that failed. Unless there are none, the numbers must not be used.

    `labels`, `effective_size` and `r_hat` have one entry for each row of the summary. A row's last label is its flag.
    """
    notices = _stage_one_problems(fits)
    failing_rows = np.flatnonzero(unconverged(effective_size, r_hat))
    if len(failing_rows) == 0:
        return notices

    depleted = []
    if result.route == "resample" and not sampling.too_short:
        depleted = _depleted_animals(result)
    if depleted:
        notices.append(_depletion_problem(list(fits), depleted, model, result))

    descriptions = []
    for row in failing_rows[np.argsort(effective_size[failing_rows])]:
        name = " ".join(label for label in labels[row][:-1] if label)
        descriptions.append(f"{name} ({effective_size[row]:.0f}, {r_hat[row]:.3f})")
    message = (
        f"Not converged: {len(failing_rows)} of {len(labels)} quantities have an effective size under "
        f"{LEAST_EFFECTIVE_SIZE} or an R-hat over {MOST_R_HAT}, after {result.sweeps:,} sweeps. With effective "
        f"size and R-hat: {listing(descriptions, 6)}."
    )
    if not depleted:  # Depletion has a remedy of its own.
        message += f" {_convergence_remedy(sampling)}"
    notices.append(Notice("not-converged", Severity.PROBLEM, message))
    return notices


def _convergence_remedy(sampling: Sampling) -> str:
    if sampling.chains * sampling.draws < 5 * LEAST_EFFECTIVE_SIZE:
        return f"Keep more draws: --draws is {sampling.draws}, and the default is 1,000."
    return f"Raise --max-sweeps (now {sampling.max_sweeps:,}), or simplify the formula."


def _stage_one_problems(fits: dict[str, AnimalFit]) -> list[Notice]:
    inaccurate = []
    not_converged = []
    for animal, fit in fits.items():
        error = fit.stage_one.likelihood_error
        if error is not None and error > MAX_LIKELIHOOD_ERROR:
            inaccurate.append(f"{animal} ({error:.2g})")
        r_hat = fit.stage_one.r_hat
        if r_hat is not None and r_hat > MAX_STAGE_ONE_R_HAT:
            not_converged.append(f"{animal} ({r_hat:.2f})")

    notices = []
    if inaccurate:
        message = (
            f"The compact likelihood is not accurate enough for {listing(inaccurate)}; its error should be under "
            f"{MAX_LIKELIHOOD_ERROR}. Use fewer terms, merge rare classes, transform terms with extreme values, as "
            "with log(), or --exclude an animal that has only a few fixes."
        )
        notices.append(Notice("inaccurate-likelihood", Severity.PROBLEM, message))
    if not_converged:
        message = (
            f"The stage-one chains have not converged for {listing(not_converged)}, by R-hat. Run them longer, without "
            "warm-up draws."
        )
        notices.append(Notice("stage-one-not-converged", Severity.PROBLEM, message))
    return notices


def _depleted_animals(result: StageTwo) -> list[int]:
    """Return the indices of the animals whose stage-one draws are too few for resampling, the worst first."""
    resampling = result.resampling
    if resampling is None or resampling.fewest >= AMPLE_POOL:
        return []
    pool_sizes = resampling.pools.units
    too_few = [int(index) for index in np.argsort(pool_sizes) if pool_sizes[index] < AMPLE_POOL]
    if too_few:
        return too_few
    # Each pool is ample for its own animal, but together they are too few for the population.
    count = max(1, min(MAX_BLAMED_ANIMALS, len(pool_sizes) // 2))
    by_blame = np.argsort(-resampling.pools.blame)
    return [int(index) for index in by_blame[:count]]


def _depletion_problem(animals: list[str], depleted: list[int], model: Hierarchy, result: StageTwo) -> Notice:
    resampling = result.resampling
    assert resampling is not None
    descriptions = []
    for index in depleted:
        distinct = resampling.pools.units[index]
        acceptance = resampling.acceptance[index]
        term = _term_most_changed(model, result, index)
        descriptions.append(f"{animals[index]} ({distinct:.0f} distinct, {acceptance:.2%} accepted, mainly {term})")
    if model.has_likelihoods:
        remedy = "Leave out `--stage-two resample`, and dmove will sample the compact likelihoods instead."
    else:
        remedy = (
            "More sweeps will not help. Give these animals many more stage-one draws, refit them under a working "
            "prior nearer the population, or pool fewer terms."
        )
    message = (
        "Resampling has depleted the stage-one draws: so few distinct ones are kept that the intervals may be wrong. "
        f"Most affected: {listing(descriptions, 5)}. {remedy}"
    )
    return Notice("depleted-draws", Severity.PROBLEM, message)


def _term_most_changed(model: Hierarchy, result: StageTwo, index: int) -> str:
    """Return the term of one animal that pooling shrinks or moves the most.

    With m1 and s1 the mean and SD of its coefficient in stage one, and m2 and s2 those after pooling, that is the term
    with the largest log(s1 / s2) + ((m2 - m1) / s1)^2 / 2.
    """
    stage_one = model.units[index]
    alone = stage_one.draws  # Draws by terms.
    pooled = result.trace.beta[:, :, index, model.columns[index]]  # Chains by draws by terms.
    sd_alone = alone.std(axis=0)
    sd_pooled = np.maximum(pooled.std(axis=(0, 1)), 1e-300)
    shrinkage = np.log(sd_alone / sd_pooled)
    shift = (pooled.mean(axis=(0, 1)) - alone.mean(axis=0)) / sd_alone
    change = np.where(stage_one.informed, shrinkage + np.square(shift) / 2, -np.inf)
    return stage_one.terms[int(np.argmax(change))]
