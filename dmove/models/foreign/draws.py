"""Draws from any sampler, as a stage one.

Stage two divides by the working prior under which the draws were made, so its log density is stored with each draw.
A constant that all of an animal's draws share does not matter.
"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from dmove.common.errors import InputError, choices_hint, listing
from dmove.inference.diagnostics import diagnose
from dmove.inference.stage_one.animal import StageOne
from dmove.models.job import AnimalFit

from .draw_files import Chains, DrawFile, read_chains, with_brackets

MIN_DRAWS_PER_CHAIN = 20
MAX_UNNAMED_AUXILIARY = 50  # With more variables beside the terms, the user must say which to keep.
MAX_SD_OVER_PRIOR_SD = 2  # Draws that are wider than this were hardly made under the stated normal prior.
# What samplers write beside the parameters: their diagnostics, log densities and predictions.
NOT_PARAMETERS = re.compile(r".*__$|(log_?lik|y_?rep|deviance|lprior|lp)(\[.*)?$")
PRIOR_FORMS = "normal(MEAN, SD), student_t(DF, MEAN, SCALE), cauchy(MEAN, SCALE), flat, or column(NAME)"


@dataclass(frozen=True, eq=False)
class Draws:
    """One animal's posterior draws from any sampler, with the prior under which they were made.

    Attributes:
        values: a file (Stan CSV, coda-style CSV, ArviZ NetCDF or Zarr, .npy, .npz) or a list of them, one per chain;
            a DataFrame; an ArviZ or xarray object; a mapping from name to draws; or an array shaped (draw, term) or
            (chain, draw, term).
        working_prior: the prior of the terms in that fit. Text: "normal(0, 10)" with the SD second, "student_t(3, 0,
            2.5)", "cauchy(0, 2.5)", "flat", or "column(NAME)" for a variable that holds its log density. Or a mapping
            from term to such text; a frozen scipy.stats distribution; or a function from draws by terms to log density.
        terms: the variables to pool, or a mapping from new names to them. "beta" stands for all of beta[...]. The
            default is `beta` if there is one, else every variable. For an array, the names of its columns.
        auxiliary: variables to carry along unpooled; by default all the others.
    """

    values: Any
    working_prior: Any
    _: KW_ONLY
    terms: str | Sequence[str] | Mapping[str, str] | None = None
    auxiliary: str | Sequence[str] | None = None


def as_animal_fit(draws: Draws) -> AnimalFit:
    """Read and check one animal's draws, and return them as its stage one."""
    if not isinstance(draws, Draws):
        raise InputError(
            f"Expected dmove.Draws(values, working_prior), but got a {type(draws).__name__}.",
            code="not-draws",
        )
    wanted = [draws.terms] if isinstance(draws.terms, str) else draws.terms
    chains = read_chains(draws.values, None if wanted is None else list(wanted))
    variable_of_term = _select_terms(chains, wanted)
    terms = list(variable_of_term)

    by_chain = np.stack([chains[name] for name in variable_of_term.values()], axis=-1)
    _check_values(by_chain, terms)
    values = by_chain.reshape(-1, len(terms))
    log_prior = _log_prior(draws.working_prior, values, terms, chains)
    if log_prior.shape != (len(values),) or not np.isfinite(log_prior).all():
        raise InputError(
            "The working prior must give one finite log density for each draw. Check that it is the one used.",
            code="working-prior-mismatch",
        )

    effective_size, r_hat = diagnose(by_chain)
    auxiliary_names = _select_auxiliary(chains, draws, set(variable_of_term.values()))
    auxiliary = {name: chains[name].ravel() for name in auxiliary_names}
    is_informed = np.ones(len(terms), dtype=bool)
    stage_one = StageOne(
        tuple(terms),
        values,
        log_prior,
        is_informed,
        float(effective_size.min()),
        float(r_hat.max()),
        auxiliary,
    )
    return AnimalFit(stage_one, [[] for _ in terms], {"working_prior": _describe_prior(draws.working_prior)})


def source_names(draws: Draws) -> list[str]:
    """Return the addresses of the files from which the draws come, if any."""
    sources = draws.values if isinstance(draws.values, list | tuple) else [draws.values]
    names = []
    for source in sources:
        address = source.address if isinstance(source, DrawFile) else source
        if isinstance(address, str | os.PathLike):
            names.append(os.fspath(address))
    return names


def _variables_named(chains: Chains, name: str) -> list[str]:
    """Return the scalar variable that has this name, or else all the elements of the array that has it."""
    if name not in chains:
        name = with_brackets(name)
    if name in chains:
        return [name]
    elements = [variable for variable in chains if variable.startswith(f"{name}[")]
    if not elements:
        raise InputError(
            f"The draws have no variable {name!r}. {choices_hint(name, chains)}",
            code="unknown-draws-variable",
        )
    return elements


def _select_terms(chains: Chains, wanted: Sequence[str] | Mapping[str, str] | None) -> dict[str, str]:
    """Return the variable that holds each term, by the term's name."""
    if wanted is None:
        parameters = [name for name in chains if not NOT_PARAMETERS.match(name)]
        betas = [name for name in parameters if name.split("[")[0] == "beta"]
        wanted = betas or parameters
    if not isinstance(wanted, Mapping):
        wanted = {name: name for name in wanted}

    terms: dict[str, str] = {}
    for term, name in wanted.items():
        variables = _variables_named(chains, name)
        if term == name:
            terms |= {variable: variable for variable in variables}
        elif len(variables) == 1:
            terms[term] = variables[0]
        else:
            raise InputError(
                f"The term {term!r} is given {len(variables)} variables ({listing(variables)}). Name one.",
                code="ambiguous-terms",
            )

    has_repeats = len(set(terms.values())) < len(terms)
    if not terms or has_repeats:
        raise InputError(
            f"Name each term once, with --terms. The variables are: {listing(chains, 30)}.",
            code="ambiguous-terms",
        )
    return terms


def _select_auxiliary(chains: Chains, draws: Draws, pooled: set[str]) -> list[str]:
    """Return the variables that are carried along unpooled."""
    if draws.auxiliary is not None:
        names = [draws.auxiliary] if isinstance(draws.auxiliary, str) else draws.auxiliary
        variables = []
        for name in names:
            variables += _variables_named(chains, name)
        return [variable for variable in variables if variable not in pooled]

    others = []
    for name, values in chains.items():
        if name in pooled or NOT_PARAMETERS.match(name):
            continue
        holds_prior = f"column({name})" == draws.working_prior
        if not holds_prior and np.isfinite(values).all():
            others.append(name)
    if len(others) > MAX_UNNAMED_AUXILIARY:
        raise InputError(
            f"The draws have {len(others)} other variables ({listing(others)}). Name those to keep with --auxiliary.",
            code="too-many-auxiliary",
        )
    return others


def _check_values(values: np.ndarray, terms: list[str]) -> None:
    """Refuse draws, shaped (chain, draw, term), that are too few, not finite or constant."""
    if values.shape[1] < MIN_DRAWS_PER_CHAIN:
        raise InputError(
            f"A chain has only {values.shape[1]} draws. Pooling needs thousands in all.",
            code="too-few-draws",
        )
    for index, term in enumerate(terms):
        draws = values[..., index]
        if not np.isfinite(draws).all():
            raise InputError(
                f"Some draws of {term} are missing or infinite. Check that the file is whole.",
                code="draws-not-finite",
            )
        if np.ptp(draws) == 0:
            raise InputError(
                f"Every draw of {term} is the same. Leave it out of --terms, or check the sampler.",
                code="draws-constant",
            )


def _log_prior(prior: Any, draws: np.ndarray, terms: list[str], chains: Chains) -> np.ndarray:
    """Return the working prior's log density at each of the draws, which are shaped (draw, term)."""
    if isinstance(prior, Mapping):
        if missing := [term for term in terms if term not in prior]:
            raise InputError(
                f"The working prior says nothing of {listing(missing)}. Give one for every term.",
                code="working-prior-incomplete",
            )
        by_term = [_log_prior(prior[term], draws[:, [index]], [term], chains) for index, term in enumerate(terms)]
        return np.sum(by_term, axis=0)

    if isinstance(prior, str):
        if prior.strip() == "flat":
            return np.zeros(len(draws))
        if column := re.fullmatch(r"column\((.+)\)", prior.strip()):
            variable = _variables_named(chains, column[1])[0]
            return chains[variable].ravel()
        return _log_t_prior(prior, draws, terms)

    log_density = getattr(prior, "logpdf", prior)
    if not callable(log_density):
        raise _prior_not_understood(prior)
    values = np.asarray(log_density(draws), dtype=float)
    return values.sum(axis=1) if values.ndim == 2 else values


class _TPrior(NamedTuple):
    """A Student t distribution. It is normal if `degrees` is None, and Cauchy if that is 1."""

    degrees: float | None
    mean: float
    scale: float


def _log_t_prior(text: str, draws: np.ndarray, terms: list[str]) -> np.ndarray:
    """Return the log density, less its constant, of a normal, t or Cauchy prior that each term has independently.

    With z = (b - mean) / scale, a term adds -z^2 / 2 for a normal, and -(n + 1) / 2 log(1 + z^2 / n) for a t with n
    degrees of freedom. SciPy's densities would add their constants, and so change the rounding in stage two.
    """
    prior = _parse_t_prior(text)
    squares = np.square((draws - prior.mean) / prior.scale)
    if prior.degrees is not None:
        return -0.5 * (prior.degrees + 1) * np.log1p(squares / prior.degrees).sum(axis=1)

    is_too_wide = draws.std(axis=0) > MAX_SD_OVER_PRIOR_SD * prior.scale
    if is_too_wide.any():
        too_wide = [terms[index] for index in np.flatnonzero(is_too_wide)]
        raise InputError(
            f"The draws of {listing(too_wide)} are far wider than the working prior {text}, so that was hardly their "
            "prior. Its second number is the SD; JAGS's dnorm(0, 0.01) is normal(0, 10).",
            code="working-prior-mismatch",
        )
    return -0.5 * squares.sum(axis=1)


def _parse_t_prior(text: str) -> _TPrior:
    call = re.fullmatch(r"\s*(normal|student_t|cauchy)\s*\((.*)\)\s*", text)
    if call is None:
        raise _prior_not_understood(text)
    try:
        numbers = [float(part) for part in call[2].split(",")]
    except ValueError:
        raise _prior_not_understood(text) from None

    match call[1], numbers:
        case "normal", [mean, scale]:
            prior = _TPrior(None, mean, scale)
        case "cauchy", [mean, scale]:
            prior = _TPrior(1.0, mean, scale)
        case "student_t", [degrees, mean, scale]:
            prior = _TPrior(degrees, mean, scale)
        case _:
            raise _prior_not_understood(text)
    if prior.scale <= 0 or (prior.degrees is not None and prior.degrees <= 0):
        raise _prior_not_understood(text)
    return prior


def _prior_not_understood(prior: Any) -> InputError:
    return InputError(
        f"The working prior {prior!r} is not understood. Write {PRIOR_FORMS}.",
        code="unknown-working-prior",
    )


def _describe_prior(prior: Any) -> str:
    if isinstance(prior, Mapping):
        return "; ".join(f"{term} ~ {_describe_prior(of_term)}" for term, of_term in prior.items())
    return prior if isinstance(prior, str) else "a function"
