"""Flags for the estimates that the data barely inform, so that nobody reads the prior as a finding."""

import math
from collections.abc import Iterable

import numpy as np

from dmove.common.errors import listing
from dmove.common.notices import Notice, Severity
from dmove.inference.arrays import Ints
from dmove.inference.dependence.widening import chi_square_score
from dmove.inference.nesting import summed
from dmove.inference.stage_one.one_sided import bases_never_used, never_used
from dmove.inference.stage_two.hierarchy import Hierarchy
from dmove.inference.stage_two.quantities import correlated_pairs
from dmove.inference.stage_two.sampling import StageTwo
from dmove.models.fitted.reader import UnusedClassWording

# The flags. Each model adds its own for a class that was never used.
NO_FLAG = ""
NOT_MET = "not available"
ONLY_USED = "base class never used"
MOSTLY_PRIOR = "mostly prior"
HELD_BY_PRIOR = "held back by the prior"
FEW_ANIMALS = "few animals"
FEW_PERIODS = "few periods"
FEW_GROUPS = "few groups"

MAX_POSTERIOR_SD = 0.5  # As a share of the prior's. Beyond it, the data barely inform a mean.
MAX_VARIANCE_IN_SHRINKAGE = 0.5  # As a share of the prior's. Nearer 1, the estimated shrinkage would be all noise.
MAX_SHRINKAGE = 0.5  # In posterior SDs. The prior holds an estimate back if it moves it by more.
MIN_MEMBERS_FOR_SPREAD = 3  # Animals, periods or groups.
MAX_HETEROGENEITY = 3.3  # In standard errors. Units that differ by more in a fixed term get a warning.

# The warning for each flag, with {} for the terms.
MEAN_WARNINGS = {
    NOT_MET: "No animal's data say anything of {}. Its estimate is the prior.",
    ONLY_USED: "Only a lower bound is known for {}, since the base class was never used. Choose another base.",
    MOSTLY_PRIOR: "The data barely inform {}: the estimate is mostly the prior, and no finding.",
    HELD_BY_PRIOR: "The prior holds back {}: it is rarely used, or an uncentred square or product.",
}
SPREAD_WARNINGS = {
    FEW_ANIMALS: (
        f"Fewer than {MIN_MEMBERS_FOR_SPREAD} animals inform {{}}, so the prior sets sigma, and with it the width of "
        "mu's interval."
    ),
    FEW_PERIODS: "Too few animals have several periods that inform {}, so the prior sets sigma_within.",
    FEW_GROUPS: (
        f"Fewer than {MIN_MEMBERS_FOR_SPREAD} groups inform {{}}, so the prior sets sigma_group, and with it the width "
        "of mu's interval. To compare a few groups, give their trait to --by instead."
    ),
}
SPREAD_FLAGS = {"sigma": FEW_ANIMALS, "sigma_within": FEW_PERIODS, "sigma_group": FEW_GROUPS}


class IdentifiabilityFlags:
    """The flag of every estimate of stage two. Each array holds text, and its last axis is the terms.

    Attributes:
        by_unit: For each unit's coefficients.
        by_animal: For each animal's.
        by_nest: For those of each group of `--nest`. Without it, all animals are one group.
        by_coefficient: For the population's mean, and then for the effect of each predictor of `--by`.
        by_term: For the population's mean, once it is also asked whether the informing animals span it.
        by_class: For the mean in each class of a trait of `--by`.
        by_spread: For each of the parameters in `SPREAD_FLAGS`.
    """

    def __init__(self, model: Hierarchy, result: StageTwo, unused: UnusedClassWording) -> None:
        self._model = model
        self._unused = unused
        self._reported = set(result.quantities)
        self._pairs = correlated_pairs(model)

        nesting = model.nesting
        group_of_unit = np.zeros_like(nesting.animal) if nesting.group is None else nesting.group
        self.by_unit = self._unit_flags()
        self.by_animal = self._best_flags_of_units(nesting.animal)
        self.by_nest = self._best_flags_of_units(group_of_unit)
        self.by_coefficient = self._coefficient_flags(result)

        at_mean_predictors = np.eye(model.design.shape[1])[:1]
        self.by_term = self._flags_of_means(at_mean_predictors)[0]
        classes = model.predictors.groups
        class_predictors = np.reshape(list(classes.values()), (len(classes), len(model.predictors.names)))
        self.by_class = self._flags_of_means(model.design_rows(class_predictors))
        self.by_spread = self._spread_flags()

    def _unit_flags(self) -> np.ndarray:
        """Flag the terms that a unit's own likelihood does not bound from both sides."""
        model = self._model
        flags = np.where(model.informed, NO_FLAG, NOT_MET).astype(object)
        for row, columns, unit in zip(flags, model.columns, model.units, strict=True):
            if unit.moments is None:
                continue
            if unit.unbounded is not None:
                row[columns[unit.unbounded]] = MOSTLY_PRIOR
            for direction in bases_never_used(unit):
                row[columns[direction != 0]] = ONLY_USED
            row[columns[unit.informed & never_used(unit.moments)]] = self._unused.flag
        return flags

    def _best_flags_of_units(self, owner_of_unit: Ints) -> np.ndarray:
        """Return the flags of animals or groups, each of which knows as much as the best informed of its units."""
        flags = np.full((owner_of_unit.max() + 1, len(self._model.terms)), NOT_MET, dtype=object)
        for flag in (self._unused.flag, ONLY_USED, MOSTLY_PRIOR, NO_FLAG):  # From the worst to the best.
            unit_counts = summed((self.by_unit == flag).astype(float), owner_of_unit)
            flags[unit_counts > 0] = flag
        return flags

    def _coefficient_flags(self, result: StageTwo) -> np.ndarray:
        """Flag each mean and trait effect that the prior dominates, or that no animal bounds from both sides."""
        flags = _flags_against_prior(self._model, result)
        for term in np.flatnonzero(_count_unflagged(self.by_animal) == 0):
            reasons = set(self.by_animal[:, term]) - {NOT_MET}
            if not reasons:
                flags[:, term] = NOT_MET
            elif len(reasons) == 1:
                flags[:, term] = reasons.pop()
            else:
                flags[:, term] = MOSTLY_PRIOR
        return flags

    def _flags_of_means(self, design_rows: np.ndarray) -> np.ndarray:
        """Return the flags of the population's mean at some rows of the design of `--by`.

        The mean at a row is known only if the row is a linear combination of those of the units that inform the term.
        """
        mean_flags = self.by_coefficient[0]
        flags = np.tile(mean_flags, (len(design_rows), 1))
        for term in np.flatnonzero((mean_flags == NO_FLAG) & self._model.varies):
            informing = self._model.design[self.by_unit[:, term] == NO_FLAG]
            projected = design_rows @ np.linalg.pinv(informing) @ informing
            is_outside_span = np.abs(design_rows - projected).max(axis=1) > 1e-6
            flags[is_outside_span, term] = MOSTLY_PRIOR
        return flags

    def _spread_flags(self) -> dict[str, np.ndarray]:
        """Flag each spread that has too few degrees of freedom. It also has any flag of its term's mean."""
        units = _count_unflagged(self.by_unit)
        animals = _count_unflagged(self.by_animal)
        groups = _count_unflagged(self.by_nest)
        degrees_of_freedom = {"sigma": animals - groups, "sigma_within": units - animals, "sigma_group": groups - 1}
        is_estimated = (self.by_term == NO_FLAG) & self._model.varies
        flags = {}
        for parameter, flag in SPREAD_FLAGS.items():
            has_too_few = degrees_of_freedom[parameter] < MIN_MEMBERS_FOR_SPREAD - 1
            flags[parameter] = np.where(is_estimated & has_too_few, flag, self.by_term)
        return flags

    def flag(self, parameter: str, index: tuple[int, ...]) -> str:
        """Return the flag of one entry of a parameter, or "" if it has none."""
        match parameter:
            case "mu":
                return str(self.by_term[index])
            case "group_mean":
                return str(self.by_class[index])
            case "effect":
                predictor, term = index
                return str(self.by_coefficient[1 + predictor, term])
            case "sigma" | "sigma_within" | "sigma_group":
                return str(self.by_spread[parameter][index[0]])
            case "new_animal":
                spreads = [name for name in ("sigma", "sigma_group") if name in self._reported]
                return _first_flag(self.by_spread[name][index[0]] for name in spreads)
            case "correlation":
                both_terms = [terms[index[0]] for terms in self._pairs]
                return _first_flag(self.by_spread["sigma"][both_terms])
            case "beta":
                is_only_animal = len(self.by_animal) == 1
                if is_only_animal:
                    return _first_flag([self.by_animal[index], self.by_term[index[1]]])
                return str(self.by_animal[index])
            case "beta_period":
                return str(self.by_unit[index])
            case "beta_group":
                return str(self.by_nest[index])
        return NO_FLAG

    def warnings(self) -> list[Notice]:
        """Return a warning for each flag that the population's estimates have, and for fixed terms that vary."""
        model = self._model
        terms = np.array(model.terms)
        notices = []
        for flag, template in [(self._unused.flag, self._unused.warning), *MEAN_WARNINGS.items()]:
            if flag in self.by_term:
                notices.append(_warning_for(flag, template, terms[self.by_term == flag]))

        is_flagged_effect = (self.by_coefficient[1:] != NO_FLAG) & (self.by_term == NO_FLAG) & model.varies
        effects = []
        for predictor, term in np.argwhere(is_flagged_effect):
            effects.append(f"{terms[term]}:{model.predictors.names[predictor]}")
        if effects:
            notices.append(_warning_for(MOSTLY_PRIOR, MEAN_WARNINGS[MOSTLY_PRIOR], effects))

        for parameter, flag in SPREAD_FLAGS.items():
            flags = self.by_spread[parameter]
            if parameter in self._reported and flag in flags:
                notices.append(_warning_for(flag, SPREAD_WARNINGS[flag], terms[flags == flag]))

        heterogeneous = self._heterogeneous_fixed_terms()
        if heterogeneous:
            who = "animals or their periods" if model.nesting.has_periods else "animals"
            template = (
                f"The {who} differ in a --fixed term by more than their errors explain: {listing(heterogeneous, 20)}. "
                "Its interval is for one common value, and is too narrow by about that factor for the population's "
                "mean. Let the term vary."
            )
            notices.append(Notice("fixed-term-varies", Severity.SERIOUS, template))
        return notices

    def _heterogeneous_fixed_terms(self) -> list[str]:
        """Return the fixed terms whose estimates fail Cochran's test of being equal, each with the root of Q / df.

        Q is the sum over units j of w_j (m_j - m)^2, where m_j and 1 / w_j are the mean and the variance of unit j's
        stage-one draws, and m is the weighted mean of the m_j. If all are equal, Q is chi-squared with df = units - 1.
        """
        model = self._model
        descriptions = []
        for term in np.flatnonzero(~model.varies):
            means_and_weights = []
            for unit in np.flatnonzero(self.by_unit[:, term] == NO_FLAG).tolist():
                draws = model.units[unit].draws[:, list(model.columns[unit]).index(term)]
                means_and_weights.append([draws.mean(), 1 / draws.var()])
            degrees = len(means_and_weights) - 1
            if degrees <= 0:
                continue
            means, weights = np.array(means_and_weights).T
            q = weights @ np.square(means - np.average(means, weights=weights))
            if chi_square_score(q / degrees, np.array(2 / degrees)) > MAX_HETEROGENEITY:
                descriptions.append(f"{model.terms[term]} ({math.sqrt(q / degrees):.1f} times)")
        return descriptions


def _flags_against_prior(model: Hierarchy, result: StageTwo) -> np.ndarray:
    """Flag the means and trait effects by comparing their posterior with their prior. Rows are as in `by_coefficient`.

    They are scaled so that the prior is standard normal. If the posterior then has mean m and covariance C, the data
    alone say m + C (I - C)^-1 m. The second part is the shrinkage.
    """
    quantities = result.quantities
    draws = quantities["mu"].draws[:, :, None] if "mu" in quantities else quantities["beta"].draws
    if "effect" in quantities:
        effects = quantities["effect"].draws * model.predictor_scale[:, None]
        draws = np.concatenate([draws, effects], axis=2)
    scaled = (draws @ model.to_standard.T - model.prior.mean) / model.prior.sd
    scaled = scaled.reshape(-1, model.prior.mean.size)

    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(scaled, rowvar=False)))
    variances = np.minimum(variances, MAX_VARIANCE_IN_SHRINKAGE)
    shrinkage = axes @ (variances / (1 - variances) * (scaled.mean(axis=0) @ axes))
    sd = scaled.std(axis=0)
    is_mostly_prior = sd > MAX_POSTERIOR_SD
    is_held_back = np.abs(shrinkage) > MAX_SHRINKAGE * sd
    flags = np.select([is_mostly_prior, is_held_back], [MOSTLY_PRIOR, HELD_BY_PRIOR], NO_FLAG)
    return flags.reshape(model.prior.mean.shape).astype(object)


def _count_unflagged(flags: np.ndarray) -> np.ndarray:
    """Return for each term how many rows have no flag."""
    return (flags == NO_FLAG).sum(axis=0)


def _first_flag(flags: Iterable[str]) -> str:
    return str(next(filter(None, flags), NO_FLAG))


def _warning_for(flag: str, template: str, terms: Iterable[str]) -> Notice:
    """Return the warning for the terms that have a flag. Its code is the flag."""
    return Notice(flag.replace(" ", "-"), Severity.LIMITING, template).about(listing(terms, 20))
