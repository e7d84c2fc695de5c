"""Which estimates the data barely inform, so that nobody reads the prior as a finding."""

import math
from collections.abc import Iterable, Iterator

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
from dmove.models.fitted.reader import Unused

NOT_MET = "not available"
ONLY_USED = "base class never used"
MOSTLY_PRIOR = "mostly prior"
HELD_BY_PRIOR = "held back by the prior"
FEW_ANIMALS, FEW_PERIODS, FEW_GROUPS = "few animals", "few periods", "few groups"

# The data barely inform a mean whose posterior SD is still this share of its prior's.
LITTLE_CONTRACTION = 0.5
STRONG_PULL = 0.5  # The prior holds an estimate back if it moves it by this many posterior SDs.
FEWEST_FOR_SPREAD = 3
CLEAR_DIFFERENCES = 3.3  # Standard errors by which the units must differ in a fixed term for a warning.

ADVICE = {
    NOT_MET: "No animal's data say anything of {}. Its estimate is the prior.",
    ONLY_USED: "Only a lower bound is known for {}, since the base class was never used. Choose another base.",
    MOSTLY_PRIOR: "The data barely inform {}: the estimate is mostly the prior, and no finding.",
    HELD_BY_PRIOR: "The prior holds back {}: it is rarely used, or an uncentred square or product.",
}
FEW = {
    "sigma": (
        FEW_ANIMALS,
        f"Fewer than {FEWEST_FOR_SPREAD} animals inform {{}}, so the prior sets sigma, and with it the width of mu's "
        "interval.",
    ),
    "sigma_within": (
        FEW_PERIODS,
        "Too few animals have several periods that inform {}, so the prior sets sigma_within.",
    ),
    "sigma_group": (
        FEW_GROUPS,
        f"Fewer than {FEWEST_FOR_SPREAD} groups inform {{}}, so the prior sets sigma_group, and with it the width of "
        "mu's interval. To compare a few groups, give their trait to --by instead.",
    ),
}


def _limiting(flag: str, template: str, terms: Iterable[str]) -> Notice:
    """Return the warning for the terms that have a flag. Its code is the flag."""
    return Notice(flag.replace(" ", "-"), Severity.LIMITING, template).about(listing(terms, 20))


class Evidence:
    def __init__(self, model: Hierarchy, result: StageTwo, unused: Unused) -> None:
        self._unused = unused
        self._model, self._pairs, nesting = model, correlated_pairs(model), model.nesting
        self.by_unit = self._unit_flags()
        self.by_animal = self._best_flags(nesting.animal)
        self.by_nest = self._best_flags(0 * nesting.animal if nesting.group is None else nesting.group)
        self.by_coefficient = self._coefficient_flags(result)
        periods, two_sided, nests = ((each == "").sum(axis=0) for each in (self.by_unit, self.by_animal, self.by_nest))
        for term in np.flatnonzero(two_sided == 0):
            flags = set(self.by_animal[:, term]) - {NOT_MET}
            self.by_coefficient[:, term] = NOT_MET if not flags else flags.pop() if len(flags) == 1 else MOSTLY_PRIOR
        self.by_term = self._means_flags(np.eye(model.design.shape[1])[:1], self.by_coefficient[0])[0]
        groups = np.reshape(
            list(model.predictors.groups.values()), (len(model.predictors.groups), len(model.predictors.names))
        )
        self.by_group = self._means_flags(model.design_rows(groups), self.by_coefficient[0])

        def of_spread(contrasts: np.ndarray, flag: str) -> np.ndarray:
            is_few = (self.by_term == "") & (contrasts < FEWEST_FOR_SPREAD - 1) & model.varies
            return np.where(is_few, flag, self.by_term)

        self.by_spread = {
            "sigma": of_spread(two_sided - nests, FEW_ANIMALS),
            "sigma_within": of_spread(periods - two_sided, FEW_PERIODS),
            "sigma_group": of_spread(nests - 1, FEW_GROUPS),
        }
        self._reported = set(result.quantities)

    def _best_flags(self, owner: Ints) -> np.ndarray:
        """An animal or a group knows as much of a term as the best informed of its units."""
        flags = np.full((owner.max() + 1, len(self._model.terms)), NOT_MET, dtype=object)
        for flag in (self._unused.flag, ONLY_USED, MOSTLY_PRIOR, ""):
            flags[summed((self.by_unit == flag).astype(float), owner) > 0] = flag
        return flags

    def _means_flags(self, rows: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """The mean at predictors z is known only if z is a mix of those of the animals that inform the term."""
        flags = np.tile(otherwise, (len(rows), 1))
        for term in np.flatnonzero((otherwise == "") & self._model.varies):
            informing = self._model.design[self.by_unit[:, term] == ""]
            flags[np.abs(rows - rows @ np.linalg.pinv(informing) @ informing).max(axis=1) > 1e-6, term] = MOSTLY_PRIOR
        return flags

    def _unit_flags(self) -> np.ndarray:
        model = self._model
        flags = np.where(model.informed, "", NOT_MET).astype(object)
        for row, columns, animal in zip(flags, model.columns, model.units, strict=True):
            if (moments := animal.moments) is None:
                continue
            if animal.unbounded is not None:
                row[columns[animal.unbounded]] = MOSTLY_PRIOR
            for direction in bases_never_used(animal.terms, moments):
                row[columns[direction != 0]] = ONLY_USED
            row[columns[animal.informed & never_used(moments)]] = self._unused.flag
        return flags

    def _coefficient_flags(self, result: StageTwo) -> np.ndarray:
        """Flag each mean and trait effect that the prior dominates, by comparing its posterior with that prior."""
        model, quantities = self._model, result.quantities
        draws = quantities["mu"].draws[:, :, None] if "mu" in quantities else quantities["beta"].draws
        if "effect" in quantities:
            draws = np.concatenate([draws, quantities["effect"].draws * model.predictor_scale[:, None]], axis=2)
        scores = (draws @ model.to_standard.T - model.prior.mean) / model.prior.sd
        flat = scores.reshape(-1, model.prior.mean.size)
        # Given mean m and covariance C under a standard normal prior, the data alone say m + C m / (1 - C).
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(flat, rowvar=False)))
        variances = np.minimum(variances, LITTLE_CONTRACTION)
        pull, sd = axes @ (variances / (1 - variances) * (flat.mean(axis=0) @ axes)), flat.std(axis=0)
        flags = np.select([sd > LITTLE_CONTRACTION, np.abs(pull) > STRONG_PULL * sd], [MOSTLY_PRIOR, HELD_BY_PRIOR], "")
        return flags.reshape(model.prior.mean.shape).astype(object)

    def flag(self, parameter: str, index: tuple[int, ...]) -> str:
        match parameter:
            case "mu":
                return str(self.by_term[index])
            case "group_mean":
                return str(self.by_group[index])
            case "effect":
                return str(self.by_coefficient[1 + index[0], index[1]])
            case "sigma" | "sigma_within" | "sigma_group":
                return str(self.by_spread[parameter][index[0]])
            case "new_animal":
                spreads = (
                    self.by_spread[name][index[0]] for name in ("sigma", "sigma_group") if name in self._reported
                )
                return str(next(filter(None, spreads), ""))
            case "correlation":
                first, second = (self.by_spread["sigma"][each[index[0]]] for each in self._pairs)
                return str(first or second)
            case "beta":
                return str(self.by_animal[index] or (self.by_term[index[1]] if len(self.by_animal) == 1 else ""))
            case "beta_period":
                return str(self.by_unit[index])
            case "beta_group":
                return str(self.by_nest[index])
        return ""

    def warnings(self) -> list[Notice]:
        terms = np.array(self._model.terms)
        found = [
            _limiting(flag, text, terms[self.by_term == flag])
            for flag, text in [(self._unused.flag, self._unused.warning), *ADVICE.items()]
            if flag in self.by_term
        ]
        names = self._model.predictors.names
        unsettled = (self.by_coefficient[1:] != "") & (self.by_term == "") & self._model.varies
        if effects := [f"{terms[k]}:{names[r]}" for r, k in np.argwhere(unsettled)]:
            found.append(_limiting(MOSTLY_PRIOR, ADVICE[MOSTLY_PRIOR], effects))
        for name, (flag, text) in FEW.items():
            if name in self._reported and flag in self.by_spread[name]:
                found.append(_limiting(flag, text, terms[self.by_spread[name] == flag]))
        if differing := list(self._differences()):
            found.append(
                Notice(
                    "fixed-term-varies",
                    Severity.SERIOUS,
                    f"The {'animals or their periods' if self._model.nesting.has_periods else 'animals'} differ in a "
                    f"--fixed term by more than their errors explain: {listing(differing, 20)}. Its interval is "
                    f"for one "
                    "common value, and is too narrow by about that factor for the population's mean. Let the "
                    "term vary.",
                )
            )
        return found

    def _differences(self) -> Iterator[str]:
        """The fixed terms whose estimates fail Cochran's test of being equal, each with the root of Q / df."""
        model = self._model
        for term in np.flatnonzero(~model.varies):
            own = [
                model.units[unit].draws[:, list(model.columns[unit]).index(term)]
                for unit in np.flatnonzero(self.by_unit[:, term] == "").tolist()
            ]
            if (degrees := len(own) - 1) > 0:
                means, weights = np.array([[each.mean(), 1 / each.var()] for each in own]).T
                ratio = weights @ np.square(means - np.average(means, weights=weights)) / degrees
                if chi_square_score(ratio, np.array(2 / degrees)) > CLEAR_DIFFERENCES:
                    yield f"{model.terms[term]} ({math.sqrt(ratio):.1f} times)"
