"""The likelihood of one animal's rows in a table of used and available rows, and the choice sets that make it.

    x_r   the formula's terms in row r: one row of the design matrix
    b     the coefficients

All rows have the weight one.

**Without strata** (`UnmatchedRows`). Each of the n used rows U is one choice among the available rows A:

    log L(b) = sum over r in U of x_r'b - n log sum over r in A of exp(x_r'b)                                    (1)

The used rows are not in A, except those with a class, or a value of an indicator, that no available row has. Their
coefficient would otherwise grow without limit.

**With strata** (`MatchedRows`). Stratum s has the rows R_s, of which u(s) was used. This is the conditional logit:

    log L(b) = sum_s [ x_u(s)'b - log sum over r in R_s of exp(x_r'b) ]                                          (2)

**With several used rows in a stratum**, its m_s used rows U_s are one choice among all subsets S of m_s of its rows.
With x(S) the sum of x_r over S, the exact conditional likelihood is (2) with subsets in place of rows:

    log L(b) = sum_s [ x(U_s)'b - log sum over S of exp(x(S)'b) ]                                                (3)

A stratum that lacks a used row or an available one adds nothing to (2) or (3), and is left out when the table is read.

The class `Likelihood` in dmove/inference/likelihood.py evaluates (1), and `StrataLikelihood` in
dmove/inference/stage_one/strata.py evaluates (2) and (3). Stage one samples from a coreset, whose error it measures
against the whole likelihood, and reports.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import Notice, Severity
from dmove.formulas.expressions import Scope
from dmove.inference.stage_one.animal import StageOne, moments_of
from dmove.inference.stage_one.reservoir import SLICE_ROWS
from dmove.inference.stage_one.strata import Strata, find_peak, lost_constant
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.availability import sample_arrays
from dmove.models.record import Facts, LayerRange, layer_ranges
from dmove.models.selection.choice_sets import (
    AnimalChoiceSets,
    AnimalDesign,
    ChoiceSetPart,
    ChoiceSets,
    ConditionalLogit,
    ModelExtras,
    SharedStratum,
    SmallStrata,
)
from dmove.store import storage
from dmove.store.zarr_arrays import Arrays

from .reader import TableDetails

MAX_BLOCK_ROWS = 1 << 15
MAX_VALIDATION_STRATA = 1500
MAX_VALIDATION_ROWS = 16  # Of each stratum.
CLASS_ONLY_USED = Notice(
    "class-only-used",
    Severity.SERIOUS,
    "A class occurs in used rows and in no available row of {}. Those rows were counted as available too, so selection "
    "for it is understated. Sample more available rows.",
)


@dataclass(frozen=True)
class AnimalRows:
    """One animal's rows of the table. Arrays are (rows,).

    Attributes:
        values: Each variable of the formula.
        stratum_variables: The names of those that never vary within a stratum.
        is_used: Whether each row was used.
        stratum: A number for each row's stratum, or None if there are no strata.
    """

    values: dict[str, np.ndarray]
    stratum_variables: list[str]
    is_used: np.ndarray
    stratum: np.ndarray | None

    @property
    def form(self) -> type[AnimalChoiceSets]:
        """The class of the choice sets."""
        return UnmatchedRows if self.stratum is None else MatchedRows

    def fingerprint(self) -> str:
        """Return a hash of the rows, whatever their order."""
        return storage.digest(self.stratum_variables, np.sort(self._hashes(*self.values)))

    def choice_sets(self, grid: Grid | None) -> "UnmatchedRows | MatchedRows":
        """Return the choice sets. Their rows are sorted by a hash, so that the order in a file changes nothing."""
        return self.choice_sets_in(np.argsort(self._hashes(*self.values)))

    def choice_sets_in(self, order: np.ndarray) -> "UnmatchedRows | MatchedRows":
        """Return the choice sets, with the rows in this order."""
        used = order[self.is_used[order]]
        available = order[~self.is_used[order]]
        if self.stratum is None:
            return UnmatchedRows(self, used, available)
        return MatchedRows(self, used, available)

    def variables(self, rows: np.ndarray | slice = slice(None)) -> Scope:
        """Return the variables of some rows."""
        return Scope({name: values[rows] for name, values in self.values.items()})

    def part(self, rows: np.ndarray) -> ChoiceSetPart:
        """Return some rows, each with the weight one."""
        return ChoiceSetPart(self.variables(rows), np.ones(len(rows)))

    def parts(self, rows: np.ndarray) -> Iterator[ChoiceSetPart]:
        """Yield the same in parts of a limited size."""
        return map(self.part, np.array_split(rows, 1 + len(rows) // SLICE_ROWS))

    def details(self, log_constant: float, warnings: list[Notice]) -> TableDetails:
        """Return each variable's range over all rows, its typical value in the used ones, and its checksum."""
        used_ranges = layer_ranges(self.variables(self.is_used).values.items())
        ranges = {}
        checksums = {}
        for name, values in self.values.items():
            checksums[name] = storage.digest(np.sort(self._hashes(name)))[:16]
            if name not in self.stratum_variables:
                ranges[name] = LayerRange(float(values.min()), used_ranges[name].typical, float(values.max()))
        held: dict[str, float | str] = {name: used_ranges[name].typical for name in self.stratum_variables}
        return TableDetails(ranges, checksums, held=held, log_constant=log_constant, warnings=warnings)

    def _hashes(self, *names: str) -> np.ndarray:
        """Return a hash of each row, from its use, the named variables and its stratum."""
        columns = [self.is_used, *(self.values[name] for name in names)]
        if self.stratum is not None:
            columns.append(self.stratum)
        frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
        return pd.util.hash_pandas_object(frame, index=False).to_numpy()


@dataclass(frozen=True)
class UnmatchedRows(SharedStratum):
    """The choice set of (1). `used_rows` and `available_rows` are the indices of U and A."""

    rows_text: ClassVar[str] = "in some rows"

    animal: AnimalRows
    used_rows: np.ndarray
    available_rows: np.ndarray
    warnings: list[Notice] = field(default_factory=list)

    def used(self) -> ChoiceSetPart:
        """Return the rows U."""
        return self.animal.part(self.used_rows)

    def available(self) -> Iterator[ChoiceSetPart]:
        """Yield the rows A."""
        return self.animal.parts(self.available_rows)

    @property
    def expected_rows(self) -> int:
        """The number of rows in A."""
        return len(self.available_rows)

    def variables_met(self) -> Iterator[Scope]:
        """Yield the variables of all rows, used or available."""
        yield self.animal.variables()

    def completed(self, design: AnimalDesign) -> Self:
        """Return the set with the used rows of classes that it lacks, and refuse it if (1) then has no maximum."""
        used_mean = design.rows(self.used()).values.mean(axis=1)
        added = self.used_rows[self._is_of_unavailable_class(design)]
        completed = replace(
            self,
            available_rows=np.concatenate([self.available_rows, added]),
            warnings=[CLASS_ONLY_USED] if len(added) else [],
        )

        lowest = np.full(len(design.columns), np.inf)
        highest = np.full(len(design.columns), -np.inf)
        for part in completed.available():
            matrix = design.rows(part).values
            lowest = np.minimum(lowest, matrix.min(axis=1))
            highest = np.maximum(highest, matrix.max(axis=1))
        rounding = 1e-9 * np.maximum(np.abs(lowest), np.abs(highest))
        is_beyond = (used_mean < lowest - rounding) | (used_mean > highest + rounding)
        if is_beyond.any():
            raise _unbounded_error(listing(np.array(design.terms)[is_beyond]))
        return completed

    def _is_of_unavailable_class(self, design: AnimalDesign) -> np.ndarray:
        """Return which used rows have a class, or a value of an indicator, that no available row has."""
        used = self.used()
        is_unavailable = np.zeros(len(self.used_rows), bool)
        indicators = replace(design, columns=[column for column in design.columns if column.is_indicator])
        if indicators.columns:
            available_sum = np.zeros((len(indicators.columns), 1))
            for part in self.available():
                available_sum += indicators.rows(part).values.sum(axis=1, keepdims=True)
            # No available row is like a used one if all of them have the opposite value.
            opposite = 1 - indicators.rows(used).values
            is_unavailable = (available_sum == opposite * len(self.available_rows)).any(axis=0)
        formula = design.formula
        available_classes = formula.levels([self.animal.variables(self.available_rows)], design.design_info)
        for label, classes in formula.class_values(used.variables, design.design_info).items():
            is_unavailable |= ~np.isin(classes, available_classes[label])
        return is_unavailable

    def reviewed(self, design: AnimalDesign, stage_one: StageOne) -> StageOne:
        """Refuse a fit whose likelihood is clearly above one.

        If the mean of the used rows lies in the convex hull of A, then (1) is at most 0. If not, it has no maximum.
        """
        component = stage_one.components[0]
        log_likelihood = component.likelihood(component.centre[None])[0]
        if log_likelihood > 1:
            raise _unbounded_error("a combination of the terms")
        return stage_one

    def extras(self) -> ModelExtras:
        """Return what is stored of the animal beside its draws. The coreset has the exact constant."""
        facts: Facts = {"fixes": len(self.used_rows), "available": len(self.available_rows)}
        return ModelExtras(facts, self.animal.details(0.0, self.warnings))


def _unbounded_error(terms: str) -> InputError:
    return InputError(
        f"Its used rows lie beyond all of its available rows in {terms}, so selection has no limit. Sample more "
        "available rows, from an area that holds its fixes.",
        code="unbounded-selection",
    )


class _StrataLayout(NamedTuple):
    """Which rows make up a block of strata.

    Attributes:
        rows: Their indices, (strata, rows), with the used rows first. A short stratum is filled up with its first row.
        is_real: False for that filling.
        use_counts: The number m_s of used rows in each stratum.
    """

    rows: np.ndarray
    is_real: np.ndarray
    use_counts: np.ndarray


@dataclass(frozen=True)
class MatchedRows(SmallStrata):
    """The choice sets of (2) and (3). `used_rows` and `available_rows` are indices into the animal's rows."""

    rows_text: ClassVar[str] = "in some rows"

    animal: AnimalRows
    used_rows: np.ndarray
    available_rows: np.ndarray

    @cached_property
    def _layouts(self) -> list[_StrataLayout]:
        stratum = self.animal.stratum
        assert stratum is not None
        order = np.concatenate([self.used_rows, self.available_rows])
        order = order[np.argsort(stratum[order], kind="stable")]
        _, starts = np.unique(stratum[order], return_index=True)
        sizes = np.diff(starts, append=len(order))
        use_counts = np.add.reduceat(self.animal.is_used[order], starts, dtype=int)

        position = np.arange(sizes.max())
        block_count = min(len(starts), 1 + len(starts) * len(position) // MAX_BLOCK_ROWS)
        layouts = []
        for strata in np.array_split(np.arange(len(starts)), block_count):
            is_real = position < sizes[strata, None]
            rows = order[starts[strata, None] + np.where(is_real, position, 0)]
            layouts.append(_StrataLayout(rows, is_real, use_counts[strata]))
        return layouts

    @property
    def _stratum_count(self) -> int:
        return sum(len(layout.rows) for layout in self._layouts)

    def blocks(self) -> Iterator[ChoiceSets]:
        """Yield the rows R_s of each stratum, with the used ones first."""
        for layout in self._layouts:
            yield ChoiceSets(self.animal.variables(layout.rows), _log_weight(layout.is_real))

    def variables_met(self) -> Iterator[Scope]:
        """Yield the variables of all rows."""
        yield self.animal.variables()

    def conditional_logit(self, design: AnimalDesign) -> ConditionalLogit:
        """Return (2), or (3) if any stratum has several used rows."""
        of_rows = super().conditional_logit(design)
        if self._stratum_count == len(self.used_rows):
            return of_rows
        of_subsets = _subset_strata(list(of_rows.blocks()), self._layouts)
        peak = find_peak(lambda: of_subsets, design.is_indicator, of_rows.peak.mode)
        # The terms' spreads, by which they are standardised, are those of single rows and not of their sums.
        single = of_rows.peak.moments
        used_matrix = design.rows(self.animal.part(self.used_rows)).values
        moments = moments_of(used_matrix, single.available_mean, single.available_sd, single.indicator)
        return ConditionalLogit(design, lambda: of_subsets, replace(peak, moments=moments))

    def reviewed(self, design: AnimalDesign, stage_one: StageOne) -> StageOne:
        """Return the stage one with the mean of the available rows alone as what was available.

        With few rows in a stratum, the used one would make what is available follow what is selected.
        """
        assert stage_one.moments is not None
        totals = [design.rows(part).values.sum(axis=1) for part in self.animal.parts(self.available_rows)]
        available_mean = np.sum(totals, axis=0) / len(self.available_rows)
        return replace(stage_one, moments=replace(stage_one.moments, available_mean=available_mean))

    def validation_sample(self, logit: ConditionalLogit) -> Arrays:
        """Return the first rows of an even sample of the strata."""
        stride = 1 + self._stratum_count // MAX_VALIDATION_STRATA
        taken = np.s_[::stride, :MAX_VALIDATION_ROWS]
        rows = np.vstack([layout.rows[taken] for layout in self._layouts])
        is_real = np.vstack([layout.is_real[taken] for layout in self._layouts])
        available = logit.design.matrix(self.animal.variables(rows), rows.shape)
        return sample_arrays(available[:, :, 0], available, _log_weight(is_real))

    def extras(self, logit: ConditionalLogit, stage_one: StageOne) -> ModelExtras:
        """Return what is stored of the animal beside its draws."""
        facts: Facts = {
            "fixes": len(self.used_rows),
            "available": len(self.available_rows),
            "strata": self._stratum_count,
        }
        log_constant, _ = lost_constant(stage_one, logit.blocks(), logit.peak)
        return ModelExtras(facts, self.animal.details(log_constant, []))


def _log_weight(is_real: np.ndarray) -> np.ndarray:
    """Return the log of the weight one for a real row, and of zero for one that only fills up a block."""
    return np.where(is_real, 0, -np.inf)


def _subset_strata(blocks: list[Strata], layouts: list[_StrataLayout]) -> list[Strata]:
    """Return the strata of (3), whose rows are the sums x(S). The first subset of each is that of its used rows."""
    shapes_by_block = []  # The number of rows, and of used rows, in each stratum.
    for layout in layouts:
        sizes = layout.is_real.sum(axis=1)
        shapes_by_block.append(list(zip(sizes.tolist(), layout.use_counts.tolist(), strict=True)))
    subsets = {}
    for size, use_count in set().union(*shapes_by_block):
        subsets[size, use_count] = np.array(list(itertools.combinations(range(size), use_count)))
    width = max(map(len, subsets.values()))

    strata = []
    for block, shapes in zip(blocks, shapes_by_block, strict=True):
        stratum_count, term_count, _ = block.values.shape
        values = np.empty((stratum_count, term_count, width))
        is_real = np.zeros((stratum_count, width), dtype=bool)
        for stratum, shape in enumerate(shapes):
            sums = block.values[stratum][:, subsets[shape]].sum(axis=2)
            subset_count = sums.shape[1]
            values[stratum, :, :subset_count] = sums
            values[stratum, :, subset_count:] = sums[:, :1]
            is_real[stratum, :subset_count] = True
        strata.append(Strata(values, _log_weight(is_real)))
    return strata
