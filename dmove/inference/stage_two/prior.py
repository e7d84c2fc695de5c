"""The prior of the population."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmove.common.errors import InputError, choices_hint
from dmove.inference.arrays import Bools, Floats

PerTerm = float | Mapping[str, float]
DEFAULTS = {"mu_mean": 0.0, "mu_sd": 10.0, "sigma_scale": 1.0}


@dataclass(frozen=True, kw_only=True)
class Prior:
    """The prior of the population's mean `mu` and covariance `Sigma`.

    `mu_mean`, `mu_sd` and `sigma_scale` are one number, or a mapping from term to number in which terms left out
    keep the default.

    Attributes:
        mu_mean, mu_sd: mu ~ N(mu_mean, mu_sd^2). The effect of an animal-level predictor is N(0, mu_sd^2).
        sigma_scale: A. Each SD between animals, periods or groups is half-t with 2 degrees of freedom and this scale.
        wishart_scale: S, a number or a matrix. If given, Sigma^-1 ~ Wishart((v S)^-1, v) replaces the half-t.
        wishart_df: v; by default the number of terms, and at least 3.
        covariance: "full", or "diagonal" for no correlations between terms.
        standardize: whether the prior applies to standardised terms, or to the terms as typed.
    """

    mu_mean: PerTerm = DEFAULTS["mu_mean"]
    mu_sd: PerTerm = DEFAULTS["mu_sd"]
    sigma_scale: PerTerm = DEFAULTS["sigma_scale"]
    wishart_scale: float | Sequence[Sequence[float]] | None = None
    wishart_df: float | None = None
    covariance: str = "full"
    standardize: bool = True

    def __post_init__(self) -> None:
        if self.covariance not in ("full", "diagonal"):
            raise InputError(f"covariance is {self.covariance!r}; use 'full' or 'diagonal'.")
        for name in DEFAULTS:
            object.__setattr__(self, name, _checked(name, getattr(self, name)))
        if self.wishart_df is not None:
            object.__setattr__(self, "wishart_df", _checked("wishart_df", self.wishart_df))
        if self.wishart_scale is not None or self.wishart_df is not None:
            if self.sigma_scale != DEFAULTS["sigma_scale"]:
                raise InputError("A Prior takes sigma_scale or a Wishart's scale and df, not both. Leave one out.")
            object.__setattr__(self, "wishart_scale", _checked_matrix(self.wishart_scale))

    @classmethod
    def paper(cls, *, covariance: str = "full", standardize: bool = True) -> "Prior":
        """The prior of Hooten et al. (2016). It holds the between-animal SDs near 1, whatever the data say."""
        return cls(wishart_scale=1.0, covariance=covariance, standardize=standardize)


@dataclass(frozen=True)
class Hyperprior:
    """A `Prior` as arrays, for known terms and predictors."""

    mean: Floats  # predictors by terms; the first row is mu's
    sd: Floats
    varies: Bools  # False for a fixed term. The rest is the prior of each level's Sigma, which has only the others.
    half_t_scale: Floats | None  # A
    wishart_matrix: Floats | None  # v S
    degrees: float  # of the inverse Wishart
    diagonal: bool

    @property
    def scale(self) -> Floats:
        """The size that the prior expects of each sigma."""
        if self.wishart_matrix is not None:
            return np.sqrt(self.wishart_matrix.diagonal() / self.degrees)
        assert self.half_t_scale is not None
        return self.half_t_scale


HALF_T_DEGREES = 2.0


def resolve(prior: Prior, terms: Sequence[str], varies: Bools, predictors: int) -> Hyperprior:
    varying = [term for term, each in zip(terms, varies, strict=True) if each]
    count, diagonal = len(varying), prior.covariance == "diagonal" or len(varying) <= 1
    mean = np.zeros((predictors, len(terms)))
    mean[0] = _per_term(prior, "mu_mean", terms)
    sd = np.tile(_per_term(prior, "mu_sd", terms), (predictors, 1))
    if prior.wishart_scale is None:
        degrees = HALF_T_DEGREES + (0 if diagonal else count - 1)
        return Hyperprior(mean, sd, varies, _per_term(prior, "sigma_scale", terms)[varies], None, degrees, diagonal)
    degrees = max(3, count) if prior.wishart_df is None else prior.wishart_df
    if degrees <= count - 1 and not diagonal:
        raise InputError(f"wishart_df={degrees:g} is improper for {count} terms. Make it more than {count - 1}.")
    scale = np.array(prior.wishart_scale, dtype=float)
    if scale.ndim and len(scale) != count:
        raise InputError(f"wishart_scale must be {count} by {count}, for the terms {', '.join(varying)}.")
    matrix = degrees * (scale if scale.ndim else scale * np.eye(count))
    return Hyperprior(mean, sd, varies, None, matrix, degrees, diagonal)


def _per_term(prior: Prior, name: str, terms: Sequence[str]) -> Floats:
    value = getattr(prior, name)
    if not isinstance(value, Mapping):
        return np.full(len(terms), value)
    values = {"".join(term.split()): DEFAULTS[name] for term in terms}
    for term, number in value.items():
        if "".join(term.split()) not in values:
            raise InputError(f"The prior's {name} names the unknown term {term!r}. {choices_hint(term, terms)}")
        values["".join(term.split())] = number
    return np.array([values["".join(term.split())] for term in terms])


def _checked(name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(term): _checked(name, number) for term, number in value.items()}
    is_number = isinstance(value, int | float | np.number) and np.isfinite(value)
    if not is_number or (name != "mu_mean" and value <= 0):
        kind = "finite" if name == "mu_mean" else "positive"
        raise InputError(f"The prior's {name} is {value!r}. Give a {kind} number.")
    return float(value)


def _checked_matrix(value: Any) -> Any:
    if np.ndim(value) == 0:
        return _checked("wishart_scale", 1.0 if value is None else value)
    matrix = np.array(value, dtype=float)
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not (square and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0):
        raise InputError("wishart_scale must be a positive number, or a symmetric positive definite matrix.")
    return matrix.tolist()
