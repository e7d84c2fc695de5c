"""A methods paragraph that says what this run did, with its references."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from dmove.common import units
from dmove.runs.plan import Plan

if TYPE_CHECKING:
    from dmove.api.result import Fit

REFERENCES = {
    "Avgar et al. 2016": "Avgar T, Potts JR, Lewis MA, Boyce MS (2016). Integrated step selection analysis: "
    "bridging the gap between resource selection and animal movement. Methods in Ecology and Evolution 7: 619-630.",
    "Buderman et al. 2016": "Buderman FE, Hooten MB, Ivan JS, Shenk TM (2016). A functional model for characterizing "
    "long-distance movement behaviour. Methods in Ecology and Evolution 7: 264-273.",
    "Hanks et al. 2015": "Hanks EM, Hooten MB, Alldredge MW (2015). Continuous-time discrete-space models for animal "
    "movement. Annals of Applied Statistics 9: 145-165.",
    "Hooten et al. 2016": "Hooten MB, Buderman FE, Brost BM, Hanks EM, Ivan JS (2016). Hierarchical animal movement "
    "models for population-level inference. Environmetrics.",
    "Huang and Wand 2013": "Huang A, Wand MP (2013). Simple marginally noninformative prior "
    "distributions for covariance matrices. Bayesian Analysis 8: 439-452.",
    "Vehtari et al. 2021": "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). Rank-normalization, "
    "folding, and localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16: 667-718.",
}
DOMAINS = {
    "mcp": "the minimum convex polygon of its fixes",
    "bbox": "the bounding box of its fixes",
    "raster": "the whole raster",
}


def methods(fit: "Fit", summary: pd.DataFrame) -> tuple[str, list[str]]:
    plan, animals = fit._plan, fit.animals()
    paragraph = " ".join(
        [*_data(plan, animals), *_model(plan, animals), *_population(fit), *_computation(fit, summary)]
    )
    return paragraph, [reference for citation, reference in REFERENCES.items() if citation in paragraph]


def _span(values: pd.Series) -> str:
    return f"{values.min():,.0f}" if values.min() == values.max() else f"{values.min():,.0f} to {values.max():,.0f}"


def _data(plan: Plan, animals: pd.DataFrame) -> Iterator[str]:
    count = f"{len(animals)} animal{'s' * (len(animals) > 1)}"
    yield f"We analysed {animals['fixes'].sum():,} fixes of {count}." if "fixes" in animals else f"We analysed {count}."
    options = plan.inputs.get("track_options", {})
    if options.get("max_speed"):
        yield f"Fixes that implied speeds over {3.6 * options['max_speed']:g} km/h were removed."
    if options.get("thin"):
        yield f"Tracks were thinned to fixes at least {units.duration_text(options['thin'])} apart."
    if options.get("exclude"):
        yield f"We excluded {len(options['exclude'])} more."


def _model(plan: Plan, animals: pd.DataFrame) -> Iterator[str]:
    model, choices = plan.model, plan.choices
    if model["kind"] == "rsf":
        buffer = f", widened by {model['buffer']:g} m" if model["buffer"] else ""
        form = (
            "as Poisson counts with a pooled intercept"
            if model["intercept"] == "pooled"
            else "conditional on its number of fixes"
        )
        yield f"For each we fitted an exponential resource selection function of {model['formula']}, {form}."
        yield f"Available to it were the cells in {DOMAINS.get(model['domain'], 'the given polygons')}{buffer}."
    elif model["kind"] == "ssf":
        interval, tolerance = (units.duration_text(choices[name]) for name in ("interval", "tolerance"))
        yield (
            f"For each we fitted an integrated step-selection function (Avgar et al. 2016) of {model['formula']}, with "
            f"gamma step lengths and von Mises turns, to steps of {interval} ± {tolerance} "
            f"({animals['steps'].sum():,} in "
            f"all), each with {_span(animals['controls'])} control steps on a lattice."
        )
    elif model["kind"] == "ctds":
        yield (
            f"For each we fitted a continuous-time discrete-space model (Hanks et al. 2015) of {model['formula']}, "
            f"with four neighbours to a cell, cutting tracks at gaps of over {units.duration_text(choices['max_gap'])}."
        )
        yield (
            f"We imputed {_span(animals['paths'])} paths per animal from a functional movement model (Buderman et al. "
            "2016) with linear B-splines and heavy-tailed location errors, and mixed their posteriors equally."
            if model["path"] == "spline"
            else "Fixes were joined by straight lines, with no allowance for location error."
        )
    else:
        yield "Each was fitted on its own by another sampler."


def _numbers(value: Any) -> str:
    return "set for each term" if isinstance(value, dict | list) else f"{value:g}"


def _population(fit: "Fit") -> Iterator[str]:
    pooling = fit._plan.pooling
    prior, by = pooling["prior"], f", with a mean that was linear in {pooling['by']} (centred)" if pooling["by"] else ""
    yield f"The animals' coefficients were multivariate normal with a {prior['covariance']} covariance matrix{by}."
    spread = (
        f"the between-animal SDs were half-t with 2 degrees of freedom and scale {_numbers(prior['sigma_scale'])} "
        "(Huang and Wand 2013)"
    )
    if prior["wishart_scale"] is not None:
        degrees = prior["wishart_df"] or max(3, len(fit._result["order"]))
        spread = (
            f"the precision was Wishart with {degrees:g} degrees of freedom and scale S "
            f"{_numbers(prior['wishart_scale'])}"
        )
    scale = "standardised terms" if fit._result["standardized"] else "the terms as given"
    yield (
        f"A priori, on {scale}, the means were normal (mean {_numbers(prior['mu_mean'])}, SD "
        f"{_numbers(prior['mu_sd'])}) and {spread}."
    )


def _computation(fit: "Fit", summary: pd.DataFrame) -> Iterator[str]:
    plan, sampling = fit._plan, fit._plan.pooling["sampling"]
    route = (
        "resampled the animals' own draws"
        if fit.route == "resample"
        else "sampled the joint model from a compact form of each animal's likelihood"
    )
    yield (
        f"We fitted the hierarchy in two stages (Hooten et al. 2016) with dmove {plan.versions['dmove']}; the second "
        f"stage {route}."
    )
    yield (
        f"We kept {sampling['chains']} chains of {sampling['draws']:,} draws (seed {plan.pooling['seed']}). The "
        f"smallest bulk effective sample size was {summary['ess_bulk'].min():,.0f} and the largest R-hat "
        f"{summary['r_hat'].max():.3f} (Vehtari et al. 2021)."
    )
    if fit.problems:
        yield "The run failed its convergence checks."
