"""The prior of the population.

    beta_j   animal j's coefficients, one for each term, of which p vary between animals
    z_j      a one, followed by the animal's predictors, each centred on its mean over the animals
    B        predictors by terms; its first row is mu, and the others are the predictors' effects
    Sigma    the p by p covariance between animals; periods and groups each have another, with the same prior

The population is beta_j ~ N(B'z_j, Sigma). The entries of B are independent:

    mu_k ~ N(mu_mean_k, mu_sd_k^2),        every other B_rk ~ N(0, mu_sd_k^2)                                    (1)

**By default** Sigma has the prior of Huang and Wand (2013), with nu = 2 and A = `sigma_scale`:

    Sigma | xi ~ InverseWishart(nu + p - 1, nu diag(xi^2)),        xi_k ~ N(0, A_k^2)                            (2)

Their a_k is 2 / xi_k^2, which is InverseGamma(1/2, 1 / A_k^2). Each sigma_k is half-t with nu degrees of freedom and
scale A_k, and each correlation is uniform.

**The paper's prior** (Hooten et al. 2016) has S = I and df = max(3, p), and users may give others:

    Sigma ~ InverseWishart(df, df S)                                                                             (3)

InverseWishart(df, Psi) has a density in proportion to |Sigma|^(-(df + p + 1) / 2) exp(-trace(Psi Sigma^-1) / 2). With
a diagonal covariance, each variance independently has (2) or (3) with p = 1, except that df stays as it is.

**Standardising.** By default (1) to (3) are for the coefficients of the terms (x_k - m_k) / s_k, where m_k and s_k are
the mean and the SD of a numeric term over the used rows of all animals together. Those coefficients are

    beta_k s_k for a term,        and beta_0 + sum_k beta_k m_k for an intercept                                 (4)

Indicators have m = 0 and s = 1, and a fixed intercept's sum is over the fixed terms only. A numeric predictor in z is
divided by its SD over the animals (`Hierarchy.design_rows`). Another sampler's terms are not standardised.

Below, `resolve` sets the parameters of (1) to (3), and `standardizing_matrix` is (4). The Gibbs steps under this prior
are in population.py.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dmove.common.errors import InputError, choices_hint
from dmove.inference.arrays import Bools, Floats

PerTerm = float | Mapping[str, float]
DEFAULTS = {"mu_mean": 0.0, "mu_sd": 10.0, "sigma_scale": 1.0}
HALF_T_DEGREES = 2.0  # nu


@dataclass(frozen=True, kw_only=True)
class Prior:
    """The prior of the population's mean `mu` and covariance `Sigma`.

    `mu_mean`, `mu_sd` and `sigma_scale` are one number, or a mapping from term to number in which terms left out
    keep the default.

    Attributes:
        mu_mean, mu_sd: mu ~ N(mu_mean, mu_sd^2). The effect of an animal-level predictor is N(0, mu_sd^2).
        sigma_scale: A. Each SD between animals, periods or groups is half-t with 2 degrees of freedom and this scale.
        wishart_scale: S, a number or a matrix. If given, Sigma^-1 ~ Wishart((df S)^-1, df) replaces the
            half-t.
        wishart_df: df; by default the number of terms, and at least 3.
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
            raise InputError(f"covariance is {self.covariance!r}; use 'full' or 'diagonal'.", code="unknown-covariance")
        for name in DEFAULTS:
            object.__setattr__(self, name, _checked(name, getattr(self, name)))
        if self.wishart_df is not None:
            object.__setattr__(self, "wishart_df", _checked("wishart_df", self.wishart_df))
        if self.wishart_scale is not None or self.wishart_df is not None:
            if self.sigma_scale != DEFAULTS["sigma_scale"]:
                raise InputError(
                    "A Prior takes sigma_scale or a Wishart's scale and df, not both. Leave one out.",
                    code="two-covariance-priors",
                )
            object.__setattr__(self, "wishart_scale", _checked_matrix(self.wishart_scale))

    @classmethod
    def paper(cls, *, covariance: str = "full", standardize: bool = True) -> "Prior":
        """Return the prior of Hooten et al. (2016). It holds the between-animal SDs near 1, whatever the data say."""
        return cls(wishart_scale=1.0, covariance=covariance, standardize=standardize)


@dataclass(frozen=True)
class Hyperprior:
    """The parameters of (1) to (3) as arrays, for known terms and predictors.

    Attributes:
        mean: The prior mean of B, (predictors, terms).
        sd: Its prior SD.
        varies: Which terms vary between animals. Sigma has only these p.
        half_t_scale: A, or None under (3).
        wishart_matrix: df S, or None under (2).
        degrees: The first parameter of the inverse Wishart.
        diagonal: Whether Sigma has no correlations.
    """

    mean: Floats
    sd: Floats
    varies: Bools
    half_t_scale: Floats | None
    wishart_matrix: Floats | None
    degrees: float
    diagonal: bool

    @property
    def scale(self) -> Floats:
        """The size that the prior expects of each sigma."""
        if self.wishart_matrix is not None:
            return np.sqrt(self.wishart_matrix.diagonal() / self.degrees)
        assert self.half_t_scale is not None
        return self.half_t_scale


def resolve(prior: Prior, terms: Sequence[str], varies: Bools, predictors: int) -> Hyperprior:
    """Return the parameters of the prior for these terms, and for a z with this many entries."""
    varying_terms = [term for term, is_varying in zip(terms, varies, strict=True) if is_varying]
    p = len(varying_terms)
    is_diagonal = prior.covariance == "diagonal" or p <= 1

    # (1)
    mean = np.zeros((predictors, len(terms)))
    mean[0] = _per_term(prior, "mu_mean", terms)
    sd = np.tile(_per_term(prior, "mu_sd", terms), (predictors, 1))

    # (2)
    if prior.wishart_scale is None:
        half_t_scale = _per_term(prior, "sigma_scale", terms)[varies]
        degrees = HALF_T_DEGREES if is_diagonal else HALF_T_DEGREES + p - 1
        return Hyperprior(mean, sd, varies, half_t_scale, None, degrees, is_diagonal)

    # (3)
    df = max(3, p) if prior.wishart_df is None else prior.wishart_df
    if df <= p - 1 and not is_diagonal:
        raise InputError(
            f"wishart_df={df:g} is improper for {p} terms. Make it more than {p - 1}.", code="improper-wishart"
        )
    scale = np.array(prior.wishart_scale, dtype=float)
    if scale.ndim == 0:
        scale = scale * np.eye(p)
    if len(scale) != p:
        raise InputError(
            f"wishart_scale must be {p} by {p}, for the terms {', '.join(varying_terms)}.", code="bad-wishart-scale"
        )
    return Hyperprior(mean, sd, varies, None, df * scale, df, is_diagonal)


class TermMoments(NamedTuple):
    """What standardising needs of each animal. Arrays are (animals, terms), with zeros for a term that it never met.

    Attributes:
        uses: The number of its used rows, (animals,).
        mean: Each term's mean over them.
        sd: Each term's SD over them.
        available_sd: Each term's SD over what was available.
        indicator: Whether the term is only ever 0 or 1.
    """

    uses: Floats
    mean: Floats
    sd: Floats
    available_sd: Floats
    indicator: Floats


def standardizing_matrix(moments: TermMoments, intercept: int | None, varies: Bools) -> Floats:
    """Return the matrix that takes coefficients of the terms as typed to those of the standardised terms, by (4).

    `intercept` is the number of the term that is the intercept, if there is one.
    """
    share = moments.uses / (moments.uses.sum() or 1)
    m = share @ moments.mean
    # The variance over all used rows is that within the animals plus that between them.
    s = np.sqrt(share @ (moments.sd**2 + (moments.mean - m) ** 2))
    # A term that is the same at every use, such as a slope within an unused class, is scaled by its SD over what was
    # available.
    s = np.where(s > 1e-9 * np.abs(m), s, moments.available_sd.max(axis=0))
    is_numeric = ~moments.indicator.any(axis=0) & (s > 0)
    matrix = np.diag(np.where(is_numeric, s, 1.0))
    if intercept is not None:
        # A fixed intercept must be fixed as typed too, so only fixed terms are centred for it.
        is_centred = is_numeric & (varies[intercept] | ~varies)
        matrix[intercept, is_centred] = m[is_centred]
    return matrix


def _per_term(prior: Prior, name: str, terms: Sequence[str]) -> Floats:
    """Return one of the prior's settings for each term. Spaces in a term's name do not count."""
    setting = getattr(prior, name)
    if not isinstance(setting, Mapping):
        return np.full(len(terms), setting)
    values = {_without_spaces(term): DEFAULTS[name] for term in terms}
    for term, number in setting.items():
        if _without_spaces(term) not in values:
            raise InputError(
                f"The prior's {name} names the unknown term {term!r}. {choices_hint(term, terms)}", code="unknown-term"
            )
        values[_without_spaces(term)] = number
    return np.array([values[_without_spaces(term)] for term in terms])


def _without_spaces(term: str) -> str:
    return "".join(term.split())


def _checked(name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(term): _checked(name, number) for term, number in value.items()}
    is_number = isinstance(value, int | float | np.number) and np.isfinite(value)
    if not is_number or (name != "mu_mean" and value <= 0):
        kind = "finite" if name == "mu_mean" else "positive"
        raise InputError(f"The prior's {name} is {value!r}. Give a {kind} number.", code="bad-prior-value")
    return float(value)


def _checked_matrix(value: Any) -> Any:
    if np.ndim(value) == 0:
        return _checked("wishart_scale", 1.0 if value is None else value)
    matrix = np.array(value, dtype=float)
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not (square and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0):
        raise InputError(
            "wishart_scale must be a positive number, or a symmetric positive definite matrix.",
            code="bad-wishart-scale",
        )
    return matrix.tolist()
