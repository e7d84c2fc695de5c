"""Which estimates the data barely inform, so that nobody reads the prior as a finding."""

import numpy as np

from dmove.common.errors import listing
from dmove.inference.stage_one.one_sided import bases_never_used, never_used
from dmove.inference.stage_two.hierarchy import Hierarchy
from dmove.inference.stage_two.sampling import StageTwo
from dmove.models.reader import Unused

NOT_MET = "not available"
ONLY_USED = "base class never used"
MOSTLY_PRIOR = "mostly prior"
HELD_BY_PRIOR = "held back by the prior"
FEW_ANIMALS = "few animals"

# The data barely inform a mean whose posterior SD is still this share of its prior's.
LITTLE_CONTRACTION = 0.5
STRONG_PULL = 0.5  # The prior holds an estimate back if it moves it by this many posterior SDs.
FEWEST_FOR_SPREAD = 3

ADVICE = {
    NOT_MET: "No animal's data say anything of {}. Its estimate is the prior.",
    ONLY_USED: "Only a lower bound is known for {}, since the base class was never used. Choose another base.",
    MOSTLY_PRIOR: "The data barely inform {}: the estimate is mostly the prior, and no finding.",
    HELD_BY_PRIOR: "The prior holds back {}: it is rarely used, or an uncentred square or product.",
}


class Evidence:
    def __init__(self, model: Hierarchy, result: StageTwo, unused: Unused) -> None:
        self._unused = unused
        self._model, self._pairs = model, np.triu_indices(len(model.terms), 1)
        self.by_animal = self._animal_flags()
        self.by_coefficient = self._coefficient_flags(result)
        two_sided = (self.by_animal == "").sum(axis=0)
        for term in np.flatnonzero(two_sided == 0):
            flags = set(self.by_animal[:, term]) - {NOT_MET}
            self.by_coefficient[:, term] = NOT_MET if not flags else flags.pop() if len(flags) == 1 else MOSTLY_PRIOR
        self.by_term = self._means_flags(np.eye(model.design.shape[1])[:1], self.by_coefficient[0])[0]
        groups = np.reshape(
            list(model.predictors.groups.values()), (len(model.predictors.groups), len(model.predictors.names))
        )
        self.by_group = self._means_flags(model.design_rows(groups), self.by_coefficient[0])
        self.by_spread = np.where((self.by_term == "") & (two_sided < FEWEST_FOR_SPREAD), FEW_ANIMALS, self.by_term)

    def _means_flags(self, rows: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """The mean at predictors z is known only if z is a mix of those of the animals that inform the term."""
        flags = np.tile(otherwise, (len(rows), 1))
        for term in np.flatnonzero(otherwise == ""):
            informing = self._model.design[self.by_animal[:, term] == ""]
            flags[np.abs(rows - rows @ np.linalg.pinv(informing) @ informing).max(axis=1) > 1e-6, term] = MOSTLY_PRIOR
        return flags

    def _animal_flags(self) -> np.ndarray:
        model = self._model
        flags = np.where(model.informed, "", NOT_MET).astype(object)
        for row, columns, animal in zip(flags, model.columns, model.animals, strict=True):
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
            case "sigma" | "new_animal":
                return str(self.by_spread[index[0]])
            case "correlation":
                return str(self.by_spread[self._pairs[0][index[0]]] or self.by_spread[self._pairs[1][index[0]]])
            case "beta":
                return str(self.by_animal[index] or (self.by_term[index[1]] if len(self.by_animal) == 1 else ""))
        return ""

    def warnings(self) -> list[str]:
        terms = np.array(self._model.terms)
        found = [
            text.format(listing(terms[self.by_term == flag], 20))
            for flag, text in [(self._unused.flag, self._unused.warning), *ADVICE.items()]
            if flag in self.by_term
        ]
        names = self._model.predictors.names
        if effects := [
            f"{terms[k]}:{names[r]}" for r, k in np.argwhere((self.by_coefficient[1:] != "") & (self.by_term == ""))
        ]:
            found.append(ADVICE[MOSTLY_PRIOR].format(listing(effects, 20)))
        if len(self.by_animal) > 1 and FEW_ANIMALS in self.by_spread:
            found.append(
                f"Fewer than {FEWEST_FOR_SPREAD} animals inform {listing(terms[self.by_spread == FEW_ANIMALS], 20)}, "
                "so the prior sets sigma, and with it the width of mu's interval."
            )
        return found
