"""How a fitted CTDS model is read, mapped, validated and described."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
import pandas as pd

from dmove.common import units
from dmove.common.errors import InputError
from dmove.formulas.columns import INTERCEPT
from dmove.formulas.expressions import Scope
from dmove.geography.geometry import Geometry
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.availability import Availability
from dmove.models.fitted.comparing import NO_DATA, Aspect, aspects_of_cells, aspects_of_fixes
from dmove.models.fitted.effects import Effect, Words
from dmove.models.fitted.estimates import Estimate, span_text
from dmove.models.fitted.habitat_reader import CalibrationAxes, HabitatReader, Stay, Surface
from dmove.models.fitted.reader import MakePaths, ReadDraws, UnusedClassWording
from dmove.models.fitted.scores import Prediction, Scores, boyce_index, quantile_cuts
from dmove.models.fitted.terms import Conditions
from dmove.models.fitted.walking import Walker, WalkerInputs
from dmove.models.preparing.time_varying import binning_notes

from .record import HIDDEN, LINEAR, PATH_SHARE_PREFIX, CtdsChoices, CtdsDetails, CtdsSettings
from .terms import DIRECTIONS, PERSISTENCE, MoveTerms, move_formula

CALIBRATION_BINS = 5
OVERSTATED = Aspect(
    "how persistence is counted",
    "An earlier dmove overstated the likelihood of a formula with it. Fit that run again, with another --out.",
)

# How the report words the effect of a layer on stays, of time on stays, of a gradient, and of persistence.
LAYER_WORDS = Words(
    (
        "{who} stay{s} longer in {what}.",
        "{who} move{s} on sooner from {what}.",
        "No clear effect on stays.",
    ),
    ("longer stays", "shorter stays", "not clear"),
    "Against {other}, a stay in {one} lasts {ratio} as long.",
)
TIME_WORDS = Words(
    (
        "{who} move{s} more slowly {what}.",
        "{who} move{s} faster {what}.",
        "No clear effect on stays.",
    ),
    LAYER_WORDS.verdicts,
    "A stay in a cell {one} lasts {ratio} as long as one {other}.",
    "time",
)
GRADIENT_WORDS = Words(
    (
        "{who} move{s} towards {what}.",
        "{who} move{s} away from {what}.",
        "No clear effect on direction.",
    ),
    ("towards", "away", "not clear"),
    "From {other}, a move to {one} is made {ratio} as often as a move to a cell like the one being left.",
)
PERSISTENCE_WORDS = Words(
    (
        "{who} tend{s} to keep going the same way.",
        "{who} tend{s} to turn back.",
        "No clear persistence.",
    ),
    ("keep on", "turn back", "not clear"),
    "Going straight on is {ratio} as likely as turning left.",
)


def _never_left(estimate: Estimate) -> str:
    return "No move out of it was seen, so stays have only a lower bound. Do not quote the estimate."


class CtdsReader(HabitatReader):
    """Answers the results' questions about a CTDS run."""

    kind = "ctds"
    title = "Movement from cell to cell"
    simulates = True
    ratio_name = "Relative residence time"
    unused = UnusedClassWording(
        "never left",
        "No move was seen out of {}. Stays there have only a lower bound, and the prior sets their size.",
        _never_left,
    )
    score_meanings: ClassVar[Mapping[str, str]] = {
        "rank_correlation": "1 if the other animals tell perfectly where this one moves fastest, about 0 if not at all."
    }
    calibration_axes = CalibrationAxes("Hours per stay", "predicted", "equal", by_term=False, logarithmic=True)
    references: ClassVar[Mapping[str, str]] = {
        "Buderman et al. 2016": "Buderman FE, Hooten MB, Ivan JS, Shenk TM (2016). A functional model for "
        "characterizing long-distance movement behaviour. Methods in Ecology and Evolution 7: 264-273.",
        "Hanks et al. 2015": "Hanks EM, Hooten MB, Alldredge MW (2015). Continuous-time discrete-space models for "
        "animal movement. Annals of Applied Statistics 9: 145-165.",
        "Hewitt et al. 2023": "Hewitt J, Gelfand AE, Schick RS (2023). Time-discretization approximation enriches "
        "continuous-time discrete-space models for animal movement. Annals of Applied Statistics 17: 740-760.",
    }

    settings: CtdsSettings
    choices: CtdsChoices
    details: Mapping[str, CtdsDetails]

    @cached_property
    def terms(self) -> MoveTerms:
        """The fitted terms, to be evaluated under any conditions."""
        formula = move_formula(self.formula, self.choices.text_columns)
        return MoveTerms.of(formula, self.choices.formula, self.order, self.details.values())

    def plots(self) -> set[str]:
        """Return the kinds of plot that the run has."""
        return super().plots() | {"fixes", "paths", "map"}

    def path_sources(self, grid: Callable[[], Grid], files: ExitStack) -> MakePaths:
        """Return a function that makes each animal's source of posterior paths."""
        # Every command loads the readers, and only this needs the compiled samplers and scipy.stats.
        from .hidden_path import StateSpace
        from .path_draws import path_sources

        if self.settings.path != HIDDEN:
            raise InputError(
                f"This run was fitted with `--path {self.settings.path}`, whose paths know nothing of habitat or "
                "barriers. Fit it with `--path hidden`, or give `dmove paths` the tracks themselves.",
                code="needs-hidden-path",
            )
        layers = list(self.terms.ranges)
        space = StateSpace(grid(), layers, self.terms.formula, self.choices.formula)
        return path_sources(space, self.choices.max_gap, files)

    def log_ratio(self, conditions: Conditions, reference: Conditions, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Return the d for which exp(d'b) is the ratio of stays. A stay lasts the inverse of the rate exp(x'b)."""
        return -super().log_ratio(conditions, reference, shape)

    def has_finding(self, term: str) -> bool:
        """Return whether the report puts this term into words."""
        return term != INTERCEPT.name

    def effects(self) -> Iterator[Effect]:
        """Yield each variable's effect on stays, each layer's effect on direction, and persistence."""
        terms = self.terms
        for name in terms.settable:
            is_layer = name in terms.ranges
            if is_layer:
                yield Effect(name, LAYER_WORDS, self.log_ratio)
                yield Effect(name, GRADIENT_WORDS, partial(terms.gain, name), is_of_a_move=True)
            else:
                yield Effect(name, TIME_WORDS, self.log_ratio)
        if PERSISTENCE in terms.formula.variables:
            yield Effect(PERSISTENCE, PERSISTENCE_WORDS, terms.change, is_of_a_move=True, values=(0, 1))

    def typical_stay(self) -> Stay:
        """Return the stay in a typical cell with four like neighbours, which lasts exp(-x'b) / 4 hours."""
        typical_terms = self.terms.matrix(self.terms.scope({}))
        return Stay(1 / len(DIRECTIONS), -typical_terms)

    def surface(
        self,
        coefficients: np.ndarray,
        held: Conditions,
        available: Iterable[Availability],
        unsettled: np.ndarray,
    ) -> Surface:
        """Return what a map shows, which is the expected stay in each cell."""
        return ResidenceTime(self.terms, held, coefficients)

    def walker(self, study: WalkerInputs) -> Walker:
        """Return the simulator of paths."""
        from .walker import CellWalker  # Every command loads the readers, and only this needs SciPy.

        moves = self.animals["moves"].tolist()
        return CellWalker.of(self.terms, self.choices.max_gap, moves, study)

    def map_cell_metres(self, fitted: Geometry) -> float:
        """Return the side that a map's cells must have, which is that of the fitted cells."""
        return fitted.width * fitted.unit_metres

    def check_map_cells(self, fitted: Geometry, mapped: Geometry) -> None:
        """Refuse a map whose cells differ in size from the fitted ones."""
        size = self.map_cell_metres(fitted)
        sides = np.array([mapped.width, mapped.height]) * mapped.unit_metres
        if mapped.is_geographic or not np.allclose(sides, size, rtol=0.05):
            raise InputError(
                f"Stays depend on the cells' size. Ingest the grid with `--cell-size {size:g}`.",
                code="cell-size-differs",
            )

    def score(self, animal: str, sample: Availability, predicted: Prediction, rng: np.random.Generator) -> Scores:
        """Return how well the other animals predict this one's stays."""
        return score_stays(sample, self.animals.at[animal, "moves"], predicted, rng)

    def predicted(self, unit: str, arrays: ReadDraws, cells: Geometry | None) -> dict[Aspect, object]:
        """Return what this unit's likelihood is of. Two runs can be compared only if they agree in all of it."""
        if self.settings.path not in (HIDDEN, LINEAR):
            raise InputError(
                "Its paths were imputed, and are no data to be predicted. Fit it with `--path hidden`.",
                code="needs-hidden-path",
            )
        aspects = {
            Aspect("--path", "Fit both with the same."): self.settings.path,
            Aspect("where tracks were cut", "Fit both with the same --max-gap."): self.choices.max_gap,
            **aspects_of_cells(cells),
            **aspects_of_fixes(arrays("fixes"), cells),
        }
        if self.settings.path == LINEAR:
            moves_and_time = self.animals.loc[unit, ["moves", "time_left_out"]]
            aspects[Aspect("their moves", NO_DATA)] = moves_and_time.tolist()
        else:
            # Without its number of pieces a likelihood is overstated, which cancels only against another like it.
            aspects[OVERSTATED] = self._has_persistence and self.details[unit].pieces is None
        return aspects

    def log_constant(self, unit: str) -> float:
        """Return what the stored log-likelihood lacks of the true one. A known path's lacks nothing."""
        if self.settings.path == LINEAR:
            return 0.0
        constant = super().log_constant(unit)
        if not self._has_persistence:
            return constant
        # Each piece starts with a weight of 1 in each state, and persistence gives each cell four states.
        pieces = self.details[unit].pieces or 0
        return constant - pieces * float(np.log(len(DIRECTIONS)))

    @property
    def _has_persistence(self) -> bool:
        return PERSISTENCE in self.terms.formula.variables

    def notes(self) -> list[str]:
        """Return the lines under the summary: the moves, the time left out, and the errors from paths and bins."""
        animals = self.animals
        unit = "period" if "period" in animals else "animal"
        max_gap = units.duration_text(self.choices.max_gap)
        left_out = animals["time_left_out"]
        notes = [
            f"{animals['moves'].mean():,.0f} moves per {unit}; rates are per hour and direction. Time left out, in "
            f"gaps over {max_gap} or on unusable cells: {left_out.mean():.1%} on average, and at most "
            f"{left_out.max():.1%}."
        ]

        shares = []
        for name in animals:
            if name.startswith(PATH_SHARE_PREFIX):
                term = name.removeprefix(PATH_SHARE_PREFIX).removesuffix("]")
                shares.append(f"{term} {animals[name].mean():.0%}")
        if shares:
            notes.append(f"Share of an animal's variance that is due to its path, on average: {', '.join(shares)}.")
        return notes + binning_notes(animals)

    def methods(self) -> Iterator[str]:
        """Yield the sentences that describe the model in the report's methods."""
        gap = units.duration_text(self.choices.max_gap)
        yield (
            f"For each animal we fitted a continuous-time discrete-space model (Hanks et al. 2015) of {self.formula}, "
            f"with four neighbours to a cell, cutting tracks at gaps of over {gap}."
        )
        if self.settings.path == HIDDEN:
            yield (
                "The animal's cell was a hidden state, and the likelihood of the fixes themselves was computed by the "
                "forward algorithm (Hewitt et al. 2023), with heavy-tailed location errors whose size was estimated, "
                "and with no-data cells as barriers."
            )
        elif self.settings.path == LINEAR:
            yield "Fixes were joined by straight lines, with no allowance for location error."
        else:
            yield (
                f"We imputed {span_text(self.animals['paths'])} paths per animal from a functional movement model "
                "(Buderman et al. 2016) with linear B-splines and heavy-tailed location errors, and mixed their "
                "posteriors equally."
            )


@dataclass(frozen=True)
class ResidenceTime(Surface):
    """The expected stay in a cell, in hours: 1 / (the sum over its open exits d of exp(x_d'b))."""

    meaning: ClassVar[str] = "Hours spent in a cell before leaving it"
    scale = "positive"
    neighbours: ClassVar[Sequence[Sequence[int]]] = DIRECTIONS.tolist()

    terms: MoveTerms

    def scopes(self, here: Conditions, neighbours: Sequence[Conditions]) -> list[Scope]:
        """Return the variables of the move to each of the four neighbours."""
        return [self.terms.scope({**self.held, **here}, there) for there in neighbours]

    def values(self, animal: int, rows: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Return stays, shaped (cells, draws), from `rows` shaped (4, terms, cells) and `usable` shaped (4, cells)."""
        log_rates = rows.mT @ self.coefficients[animal].T
        rates = np.exp(log_rates.clip(-60, 60))
        return 1 / (rates * usable[..., None]).sum(axis=0)


def score_stays(sample: Availability, moves: float, predicted: Prediction, rng: np.random.Generator) -> Scores:
    """Return an animal's observed and predicted hours per move, in all and in bins of the predicted rate.

    In a bin, the predicted number of moves is Poisson, with the mean sum of t exp(x'b) over the exits x that were open
    for t hours. Its 95% band also allows for the uncertainty of b.

    Args:
        sample: The animal's stored sample of its moves and of its open exits.
        moves: Its number of moves, of which the sample may hold only some.
        predicted: The mean of its coefficients as the other animals predict them, and draws of them.
        rng: The source of the Poisson draws.
    """
    exits = sample.rows
    hours = np.exp(sample.log_weight.ravel())
    log_rate = predicted.mean @ exits
    log_rate_of_moves = predicted.mean @ sample.used

    cuts = quantile_cuts(log_rate, hours, np.arange(1, CALIBRATION_BINS) / CALIBRATION_BINS)
    bins = np.arange(len(cuts) + 1)
    is_in_bin = np.searchsorted(cuts, log_rate)[:, None] == bins
    sampled_moves = np.bincount(np.searchsorted(cuts, log_rate_of_moves), minlength=len(bins))
    observed = sampled_moves * moves / max(1, sample.used.shape[1])
    is_filled = is_in_bin.any(axis=0)
    is_in_bin = is_in_bin[:, is_filled]
    observed = observed[is_filled]

    # Each hour counts once for each of a cell's four exits.
    hours_in_bin = hours @ is_in_bin / 4
    coefficients = np.vstack([predicted.mean, predicted.draws])
    rates = np.exp(np.minimum(coefficients @ exits, 20))
    expected = (hours * rates) @ is_in_bin
    most, fewest = np.percentile(rng.poisson(expected[1:]), [97.5, 2.5], axis=0)

    # A bin without moves counts as having half of one, so that its stay is finite.
    counts = {"x": expected[0], "observed": observed, "low": most, "high": fewest}
    curves = pd.DataFrame({name: hours_in_bin / np.maximum(count, 0.5) for name, count in counts.items()})
    scores = {
        "residence_hours": hours_in_bin.sum() / max(moves, 0.5),
        "predicted_hours": hours_in_bin.sum() / expected[0].sum(),
        "rank_correlation": boyce_index(log_rate_of_moves, log_rate, hours),
    }
    return Scores(scores, curves.assign(term="residence time (h)", baseline=curves["x"]))
