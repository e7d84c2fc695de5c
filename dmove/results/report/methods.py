"""A methods paragraph that says what this run did, with its references."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from dmove.common import units
from dmove.common.errors import listing
from dmove.formulas.columns import level_text
from dmove.results import widening
from dmove.results.times import time_methods
from dmove.runs.finished import FinishedRun
from dmove.runs.plan import Plan
from dmove.tracks.location_errors import ERROR_SOURCES
from dmove.tracks.tracks import NOT_DEPLOYED

REFERENCES = {
    "Hooten et al. 2016": "Hooten MB, Buderman FE, Brost BM, Hanks EM, Ivan JS (2016). Hierarchical animal movement "
    "models for population-level inference. Environmetrics.",
    "Huang and Wand 2013": "Huang A, Wand MP (2013). Simple marginally noninformative prior "
    "distributions for covariance matrices. Bayesian Analysis 8: 439-452.",
    "Vehtari et al. 2021": "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). Rank-normalization, "
    "folding, and localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16: 667-718.",
}
DERIVED = {
    "slope|northness|eastness": "Terrain was derived by Horn's method on the elevation raster's own cells.",
    "tri": "Ruggedness (tri) was the mean absolute difference of a cell from its eight neighbours.",
    "focal": "A focal term was the mean over the cells whose centres lay within its radius in metres.",
    "along": "A term along a step was its mean over the straight line, weighted by the length in each cell.",
    "crosses": "A step crossed a feature if its straight line met one.",
}


def methods(run: FinishedRun) -> tuple[str, list[str]]:
    paragraph = " ".join(
        [
            *_data(run.plan, run.animals()),
            *_errors(run.plan),
            *_layers(run.plan),
            *time_methods(run.plan),
            *run.model.methods(),
            *widening.widening_methods(run),
            *_population(run),
            *_computation(run),
        ]
    )
    known = REFERENCES | widening.REFERENCES | dict(run.model.references)
    return paragraph, sorted(reference for citation, reference in known.items() if citation in paragraph)


def _data(plan: Plan, animals: pd.DataFrame) -> Iterator[str]:
    count = f"{(number := animals['animal'].nunique())} animal{'s' * (number > 1)}"
    yield f"We analysed {animals['fixes'].sum():,} fixes of {count}." if "fixes" in animals else f"We analysed {count}."
    options = plan.inputs.track_options
    if any(NOT_DEPLOYED in reasons for reasons in plan.dropped.values()):
        yield "Fixes from outside the tags' deployments were removed."
    for side, limits in [("before", options.from_), ("after", options.until)]:
        if common := [each for each in limits if "=" not in each]:
            yield f"Fixes {side} {common[0]} were removed."
        if own := len(limits) - len(common):
            yield f"For {own} of the animals, fixes {side} a time set for each were removed."
    if options.max_speed:
        yield f"Fixes that implied speeds over {3.6 * options.max_speed:g} km/h were removed."
    if options.thin:
        yield f"Tracks were thinned to fixes about {units.duration_text(options.thin)} apart."
    if options.where:
        yield f"We kept the fixes for which {' and '.join(options.where)}, and followed no movement across the others."
    if options.exclude:
        yield f"We excluded {len(options.exclude)} more."
    if plan.periods:
        yield (
            f"Each animal's data were split by {plan.pooling.split}, into {len(animals)} periods in all, and what "
            "follows was done for each period."
        )


def _errors(plan: Plan) -> Iterator[str]:
    models = [each.error_model for each in plan.inputs.tracks if each.error_model is not None]
    if kinds := sorted({kind for each in models for kind in each}):
        yield f"Each fix's nominal location error was {' or '.join(ERROR_SOURCES[kind] for kind in kinds)}."
    elif models and plan.reader.has_likelihoods:  # What the user's own sampler did with the fixes is not known.
        yield "Positions were taken as exact."


def _layers(plan: Plan) -> Iterator[str]:
    names = " ".join(each.layer for each in plan.inputs.rasters)
    yield from (text for pattern, text in DERIVED.items() if re.search(rf"\b({pattern})\(", names))
    for each in plan.inputs.rasters:
        if merged := [
            f"{name} ({', '.join(map(level_text, own))})" for name, own in each.legend.items() if len(own) > 1
        ]:
            yield f"Values of {each.layer} were merged into {listing(merged, 30)}."


def _numbers(value: Any) -> str:
    return "set for each term" if isinstance(value, dict | list) else f"{value:g}"


def _population(run: FinishedRun) -> Iterator[str]:
    pooling = run.plan.pooling
    prior, by = pooling.prior, f", with a mean that was linear in {pooling.by} (centred)" if pooling.by else ""
    yield f"The animals' coefficients were multivariate normal with a {prior.covariance} covariance matrix{by}."
    if run.plan.periods:
        yield "The coefficients of an animal's periods were normal about its own, with a second such matrix."
    if groups := len(run.members.groups):
        yield (
            f"Animals were nested in {groups} groups by {pooling.nest}, whose coefficients were normal about the "
            "population's mean, with a matrix of their own."
        )
    if run.verdict.fixed:
        yield f"There was one coefficient for all animals for {listing(run.verdict.fixed, 30)}."
    if run.verdict.availability:
        yield "In that mean, available(x) was the mean of x over what was available (a functional response)."
    spread = (
        f"the {'SDs at each level' if run.members.nesting.above else 'between-animal SDs'} were half-t with 2 degrees "
        f"of freedom and scale {_numbers(prior.sigma_scale)} (Huang and Wand 2013)"
    )
    if prior.wishart_scale is not None:
        degrees = prior.wishart_df or max(3, len(run.verdict.order) - len(run.verdict.fixed))
        spread = (
            f"the precision was Wishart with {degrees:g} degrees of freedom and scale S {_numbers(prior.wishart_scale)}"
        )
    scale = "standardised terms" if run.verdict.standardized else "the terms as given"
    yield (
        f"A priori, on {scale}, the means were normal (mean {_numbers(prior.mu_mean)}, SD "
        f"{_numbers(prior.mu_sd)}) and {spread}."
    )


def _computation(run: FinishedRun) -> Iterator[str]:
    plan, sampling, summary = run.plan, run.plan.pooling.sampling, run.summary()
    route = (
        "resampled the animals' own draws"
        if run.verdict.route == "resample"
        else "sampled the joint model from a compact form of each animal's likelihood"
    )
    yield (
        f"We fitted the hierarchy in two stages (Hooten et al. 2016) with dmove {plan.versions['dmove']}; the second "
        f"stage {route}."
    )
    yield (
        f"We kept {sampling.chains} chains of {sampling.draws:,} draws (seed {plan.pooling.seed}). The "
        f"smallest bulk effective sample size was {summary['ess_bulk'].min():,.0f} and the largest R-hat "
        f"{summary['r_hat'].max():.3f} (Vehtari et al. 2021)."
    )
    if run.verdict.problems:
        yield "The run failed its convergence checks."
