"""Draws from any sampler, as a stage one."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dmove.common.errors import InputError, choices_hint, listing
from dmove.inference.diagnostics import diagnose
from dmove.inference.stage_one.animal import StageOne
from dmove.models.job import AnimalFit

from .draw_files import Chains, DrawFile, read_chains, with_brackets

FEWEST_DRAWS = 20
MOST_AUXILIARY = 50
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
    if not isinstance(draws, Draws):
        raise InputError(f"Expected dmove.Draws(values, working_prior), but got a {type(draws).__name__}.")
    wanted = [draws.terms] if isinstance(draws.terms, str) else draws.terms
    chains = read_chains(draws.values, None if wanted is None else list(wanted))
    terms = _select_terms(chains, wanted)
    values = np.stack([chains[name] for name in terms.values()], axis=-1)
    _check_values(values, list(terms))
    flat = values.reshape(-1, len(terms))
    log_prior = _log_prior(draws.working_prior, flat, list(terms), chains)
    if log_prior.shape != (len(flat),) or not np.isfinite(log_prior).all():
        raise InputError(
            "The working prior must give one finite log density for each draw. Check that it is the one used."
        )
    size, r_hat = diagnose(values)
    auxiliary = {name: chains[name].ravel() for name in _select_auxiliary(chains, draws, set(terms.values()))}
    stage_one = StageOne(
        tuple(terms), flat, log_prior, np.ones(len(terms), dtype=bool), float(size.min()), float(r_hat.max()), auxiliary
    )
    return AnimalFit(stage_one, [[] for _ in terms], {"working_prior": _describe(draws.working_prior)})


def source_names(draws: Draws) -> list[str]:
    listed = draws.values if isinstance(draws.values, list | tuple) else [draws.values]
    named = (each.address if isinstance(each, DrawFile) else each for each in listed)
    return [os.fspath(each) for each in named if isinstance(each, str | os.PathLike)]


def _matching(chains: Chains, name: str) -> list[str]:
    """A variable itself, or all its elements."""
    name = name if name in chains else with_brackets(name)
    found = [name] if name in chains else [each for each in chains if each.startswith(f"{name}[")]
    if not found:
        raise InputError(f"The draws have no variable {name!r}. {choices_hint(name, chains)}")
    return found


def _select_terms(chains: Chains, wanted: Sequence[str] | Mapping[str, str] | None) -> dict[str, str]:
    """From each term's name to its variable."""
    if wanted is None:
        names = [name for name in chains if not NOT_PARAMETERS.match(name)]
        wanted = [name for name in names if name.split("[")[0] == "beta"] or names
    terms: dict[str, str] = {}
    for name, variable in wanted.items() if isinstance(wanted, Mapping) else zip(wanted, wanted, strict=True):
        found = _matching(chains, variable)
        if name != variable and len(found) > 1:
            raise InputError(f"The term {name!r} is given {len(found)} variables ({listing(found)}). Name one.")
        terms |= {name: found[0]} if name != variable else dict(zip(found, found, strict=True))
    if not terms or len(set(terms.values())) < len(terms):
        raise InputError(f"Name each term once, with --terms. The variables are: {listing(chains, 30)}.")
    return terms


def _select_auxiliary(chains: Chains, draws: Draws, taken: set[str]) -> list[str]:
    if draws.auxiliary is not None:
        names = [draws.auxiliary] if isinstance(draws.auxiliary, str) else draws.auxiliary
        return [each for name in names for each in _matching(chains, name) if each not in taken]
    rest = [name for name in chains if name not in taken and not NOT_PARAMETERS.match(name)]
    rest = [name for name in rest if f"column({name})" != draws.working_prior and np.isfinite(chains[name]).all()]
    if len(rest) > MOST_AUXILIARY:
        raise InputError(
            f"The draws have {len(rest)} other variables ({listing(rest)}). Name those to keep with --auxiliary."
        )
    return rest


def _check_values(values: np.ndarray, terms: list[str]) -> None:
    if values.shape[1] < FEWEST_DRAWS:
        raise InputError(f"A chain has only {values.shape[1]} draws. Pooling needs thousands in all.")
    for term, column in zip(terms, np.moveaxis(values, -1, 0), strict=True):
        if not np.isfinite(column).all():
            raise InputError(f"Some draws of {term} are missing or infinite. Check that the file is whole.")
        if np.ptp(column) == 0:
            raise InputError(f"Every draw of {term} is the same. Leave it out of --terms, or check the sampler.")


def _log_prior(prior: Any, draws: np.ndarray, terms: list[str], chains: Chains) -> np.ndarray:
    if isinstance(prior, Mapping):
        if missing := [term for term in terms if term not in prior]:
            raise InputError(f"The working prior says nothing of {listing(missing)}. Give one for every term.")
        return np.sum([_log_prior(prior[term], draws[:, [n]], [term], chains) for n, term in enumerate(terms)], axis=0)
    if isinstance(prior, str):
        if match := re.fullmatch(r"column\((.+)\)", prior.strip()):
            return chains[_matching(chains, match[1])[0]].ravel()
        return _named_prior(prior, draws, terms)
    density: Callable[[np.ndarray], Any] | None = getattr(prior, "logpdf", prior if callable(prior) else None)
    if density is None:
        raise InputError(f"The working prior {prior!r} is not understood. Write {PRIOR_FORMS}.")
    values = np.asarray(density(draws), dtype=float)
    return values.sum(axis=1) if values.ndim == 2 else values


def _named_prior(text: str, draws: np.ndarray, terms: list[str]) -> np.ndarray:
    if text.strip() == "flat":
        return np.zeros(len(draws))
    match = re.fullmatch(r"\s*(normal|student_t|cauchy)\s*\((.*)\)\s*", text)
    try:
        numbers = [float(part) for part in match[2].split(",")] if match else []
    except ValueError:
        numbers = []
    if match is None or len(numbers) != 2 + (match[1] == "student_t") or min(numbers[-1], *numbers[:-2], 1) <= 0:
        raise InputError(f"The working prior {text!r} is not understood. Write {PRIOR_FORMS}.")
    squares = np.square((draws - numbers[-2]) / numbers[-1])
    if match[1] != "normal":
        degrees = numbers[0] if match[1] == "student_t" else 1.0
        return -0.5 * (degrees + 1) * np.log1p(squares / degrees).sum(axis=1)
    if too_wide := [term for term, sd in zip(terms, draws.std(axis=0), strict=True) if sd > 2 * numbers[1]]:
        raise InputError(
            f"The draws of {listing(too_wide)} are far wider than the working prior {text}, so that was hardly their "
            "prior. Its second number is the SD; JAGS's dnorm(0, 0.01) is normal(0, 10)."
        )
    return -0.5 * squares.sum(axis=1)


def _describe(prior: Any) -> str:
    if isinstance(prior, Mapping):
        return "; ".join(f"{term} ~ {_describe(each)}" for term, each in prior.items())
    return prior if isinstance(prior, str) else "a function"
