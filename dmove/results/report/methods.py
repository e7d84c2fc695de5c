"""A methods paragraph that says what this run did, with its references."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from dmove.common import units
from dmove.common.errors import listing
from dmove.common.option_names import for_command
from dmove.common.text import plural
from dmove.formulas.columns import level_text
from dmove.results.sandwich_text import SANDWICH_REFERENCES, sandwich_methods
from dmove.results.text import time_notes
from dmove.runs.finished import FinishedRun
from dmove.runs.plan import Plan
from dmove.tracks.clock import DATE_VARIABLES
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

# The keys are regular expressions for functions, which may stand anywhere in a name such as focal(slope(elev), 500).
DERIVED_LAYER_SENTENCES = {
    "slope|northness|eastness": "Terrain was derived by Horn's method on the elevation raster's own cells.",
    "tri": "Ruggedness (tri) was the mean absolute difference of a cell from its eight neighbours.",
    "focal": "A focal term was the mean over the cells whose centres lay within its radius in metres.",
    "along": "A term along a step was its mean over the straight line, weighted by the length in each cell.",
    "crosses": "A step crossed a feature if its straight line met one.",
}
CLOCK_SENTENCES = {
    "tod": "A time counted as night (tod) if the sun's centre was over 0.833 degrees below the horizon at that place.",
    "sun": "The variable sun was the sun's elevation in degrees.",
    "hour": "The variable hour was local mean solar time.",
}


def methods_paragraph(run: FinishedRun) -> tuple[str, list[str]]:
    """Return the paragraph, and the references that it cites in alphabetical order."""
    plan = run.plan
    sentences = [
        *_data_sentences(plan, run.animals()),
        *_location_error_sentences(plan),
        *_layer_sentences(plan),
        *_time_sentences(plan),
        *map(for_command, run.model.methods()),
        *sandwich_methods(run),
        *_hierarchy_sentences(run),
        _prior_sentence(run),
        *_computation_sentences(run),
    ]
    paragraph = " ".join(sentences)
    references = REFERENCES | SANDWICH_REFERENCES | dict(run.model.references)
    cited = [reference for citation, reference in references.items() if citation in paragraph]
    return paragraph, sorted(cited)


def _data_sentences(plan: Plan, unit_table: pd.DataFrame) -> Iterator[str]:
    """Yield how much was analysed, and what was left out."""
    animal_count = unit_table["animal"].nunique()
    animals = f"{animal_count} {plural(animal_count, 'animal')}"
    if "fixes" in unit_table:
        yield f"We analysed {unit_table['fixes'].sum():,} fixes of {animals}."
    else:
        yield f"We analysed {animals}."

    options = plan.inputs.track_options
    if any(NOT_DEPLOYED in reasons for reasons in plan.dropped.values()):
        yield "Fixes from outside the tags' deployments were removed."
    for side, limits in [("before", options.from_), ("after", options.until)]:
        # A limit for one animal is written ID=TIME.
        common_limits = [limit for limit in limits if "=" not in limit]
        individual_count = len(limits) - len(common_limits)
        if common_limits:
            yield f"Fixes {side} {common_limits[0]} were removed."
        if individual_count:
            yield f"For {individual_count} of the animals, fixes {side} a time set for each were removed."
    if options.max_speed:
        km_per_hour = 3.6 * options.max_speed
        yield f"Fixes that implied speeds over {km_per_hour:g} km/h were removed."
    if options.thin:
        yield f"Tracks were thinned to fixes about {units.duration_text(options.thin)} apart."
    if options.where:
        yield f"We kept the fixes for which {' and '.join(options.where)}, and followed no movement across the others."
    if options.exclude:
        yield f"We excluded {len(options.exclude)} more."
    if plan.periods:
        yield (
            f"Each animal's data were split by {plan.pooling.split}, into {len(unit_table)} periods in all, and what "
            "follows was done for each period."
        )


def _location_error_sentences(plan: Plan) -> Iterator[str]:
    error_models = [file.error_model for file in plan.inputs.tracks if file.error_model is not None]
    kinds: set[str] = set()
    for error_model in error_models:
        kinds.update(error_model)
    if kinds:
        sources = [ERROR_SOURCES[kind] for kind in sorted(kinds)]
        yield f"Each fix's nominal location error was {' or '.join(sources)}."
    elif error_models and plan.reader.has_likelihoods:  # What the user's own sampler did with the fixes is not known.
        yield "Positions were taken as exact."


def _layer_sentences(plan: Plan) -> Iterator[str]:
    """Yield how layers were derived, and which of their values were merged."""
    layers = " ".join(raster.layer for raster in plan.inputs.rasters)
    for functions, sentence in DERIVED_LAYER_SENTENCES.items():
        if re.search(rf"\b({functions})\(", layers):
            yield sentence
    for raster in plan.inputs.rasters:
        merged = []
        for name, values in raster.legend.items():
            if len(values) > 1:
                merged.append(f"{name} ({', '.join(map(level_text, values))})")
        if merged:
            yield f"Values of {raster.layer} were merged into {listing(merged, 30)}."


def _time_sentences(plan: Plan) -> Iterator[str]:
    yield from time_notes(plan)
    clock_variables = plan.choices.from_clock
    for name, sentence in CLOCK_SENTENCES.items():
        if name in clock_variables:
            yield sentence
    if any(name in DATE_VARIABLES for name in clock_variables):
        yield "Dates were those of local mean solar time."


def _hierarchy_sentences(run: FinishedRun) -> Iterator[str]:
    pooling = run.plan.pooling
    sentence = f"The animals' coefficients were multivariate normal with a {pooling.prior.covariance} covariance matrix"
    if pooling.by:
        sentence += f", with a mean that was linear in {pooling.by} (centred)"
    yield f"{sentence}."
    if run.plan.periods:
        yield "The coefficients of an animal's periods were normal about its own, with a second such matrix."
    if run.members.groups:
        yield (
            f"Animals were nested in {len(run.members.groups)} groups by {pooling.nest}, whose coefficients were "
            "normal about the population's mean, with a matrix of their own."
        )
    if run.verdict.fixed:
        yield f"There was one coefficient for all animals for {listing(run.verdict.fixed, 30)}."
    if run.verdict.availability:
        yield "In that mean, available(x) was the mean of x over what was available (a functional response)."


def _prior_sentence(run: FinishedRun) -> str:
    prior = run.plan.pooling.prior
    if prior.wishart_scale is None:
        sds = "SDs at each level" if run.members.nesting.above else "between-animal SDs"
        covariance = (
            f"the {sds} were half-t with 2 degrees of freedom and scale {_setting_text(prior.sigma_scale)} "
            "(Huang and Wand 2013)"
        )
    else:
        varying_count = len(run.verdict.order) - len(run.verdict.fixed)
        degrees = prior.wishart_df or max(3, varying_count)
        covariance = (
            f"the precision was Wishart with {degrees:g} degrees of freedom and scale S "
            f"{_setting_text(prior.wishart_scale)}"
        )
    scale = "standardised terms" if run.verdict.standardized else "the terms as given"
    means = f"the means were normal (mean {_setting_text(prior.mu_mean)}, SD {_setting_text(prior.mu_sd)})"
    return f"A priori, on {scale}, {means} and {covariance}."


def _setting_text(value: Any) -> str:
    """Return a setting of the prior, which is one number or one for each term."""
    return "set for each term" if isinstance(value, dict | list) else f"{value:g}"


def _computation_sentences(run: FinishedRun) -> Iterator[str]:
    plan = run.plan
    sampling = plan.pooling.sampling
    summary = run.summary()
    if run.verdict.route == "resample":
        route = "resampled the animals' own draws"
    else:
        route = "sampled the joint model from a compact form of each animal's likelihood"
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
