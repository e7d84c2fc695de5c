"""One animal's rows of a table, as a choice among its available rows, or as one choice in each stratum."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import Notice, Severity
from dmove.formulas.columns import Choices, Column, indicators, require_finite
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.inference.likelihood import Rows
from dmove.inference.stage_one.animal import fit_animal, moments_of
from dmove.inference.stage_one.compact import Design, take_pilot
from dmove.inference.stage_one.few_strata import fit_strata
from dmove.inference.stage_one.reservoir import SLICE_ROWS
from dmove.inference.stage_one.strata import Strata, find_peak, lost_constant
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.availability import validation_arrays
from dmove.models.job import AnimalFit
from dmove.models.record import Facts, layer_ranges
from dmove.store import storage

from .record import TableDetails

BLOCK_ROWS = 1 << 15
VALIDATION_STRATA, VALIDATION_ROWS = 1500, 16
ONLY_USED = Notice(
    "class-only-used",
    Severity.SERIOUS,
    "A class occurs in used rows and in no available row of {}. Those rows were counted as available too, so selection "
    "for it is understated. Sample more available rows.",
)


@dataclass(frozen=True)
class TableJob:
    formula: Formula
    choices: Choices
    values: dict[str, np.ndarray]  # Of each variable.
    held: list[str]  # The variables that are the same throughout every stratum.
    used: np.ndarray
    stratum: np.ndarray | None

    def fingerprint(self) -> str:
        return storage.digest(self.held, np.sort(self._hashes(*self.values)))

    def _hashes(self, *names: str) -> np.ndarray:
        """Of each row. Sorted by these, the order of the rows in a file changes nothing."""
        columns = [self.used, *(self.values[name] for name in names), *([] if self.stratum is None else [self.stratum])]
        return pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns)), copy=False), index=False).to_numpy()

    def _scope(self, rows: np.ndarray | slice) -> Scope:
        return Scope({name: each[rows] for name, each in self.values.items()})

    def _matrix(self, rows: np.ndarray, columns: list[Column]) -> np.ndarray:
        matrix = self.formula.matrix(self._scope(rows), columns, self.choices, rows.shape)
        require_finite(matrix, columns, "in some rows")
        return matrix

    def columns(self) -> list[Column]:
        return self.formula.columns(self.formula.levels([self._scope(slice(None))], self.choices), self.choices)

    def contrasts(self, columns: list[Column]) -> Iterator[Rows]:
        """Rows whose scatter is what the animal's data can tell apart."""
        if self.stratum is None:
            yield from self._blocks(np.arange(len(self.used)), columns)
            return
        for block, _ in self._strata(np.arange(len(self.used)), columns):
            rows = Strata(block.values - block.values[:, :, :1], block.log_weight).nodes
            yield Rows(rows, np.ones(rows.shape[1]))

    def fit(self, grid: Grid | None, size: int, rng: np.random.Generator) -> AnimalFit:
        order, columns = np.argsort(self._hashes(*self.values)), self.columns()
        typical = layer_ranges((name, each[self.used]) for name, each in self.values.items())
        ranges = {
            name: replace(own, min=float(self.values[name].min()), max=float(self.values[name].max()))
            for name, own in typical.items()
        }
        contents = {name: storage.digest(np.sort(self._hashes(name)))[:16] for name in self.values}
        held: dict[str, float | str] = {name: ranges.pop(name).typical for name in self.held}
        facts: Facts = {"fixes": int(self.used.sum()), "available": int((~self.used).sum())}
        fit = self._fit_together if self.stratum is None else self._fit_strata
        found = fit(order, columns, TableDetails(ranges, contents, held=held), size, rng)
        return replace(found, facts=facts | found.facts)

    def _blocks(self, rows: np.ndarray, columns: list[Column]) -> Iterator[Rows]:
        for part in np.array_split(rows, 1 + len(rows) // SLICE_ROWS):
            yield Rows(self._matrix(part, columns), np.ones(len(part)))

    def _fit_together(
        self, order: np.ndarray, columns: list[Column], details: TableDetails, size: int, rng: np.random.Generator
    ) -> AnimalFit:
        """log L(b) = the sum over used rows of x'b - log (the sum over available rows of exp(x'b))."""
        used, available = order[self.used[order]], order[~self.used[order]]
        at_uses = Rows(self._matrix(used, columns), np.ones(len(used)))
        added = used[self._of_unavailable_classes(used, available, columns)]
        available = np.concatenate([available, added])
        terms = tuple(column.name for column in columns)
        design = Design(terms, indicators(columns), lambda: at_uses, lambda: self._blocks(available, columns))
        ends = np.array([[block.values.min(axis=1), block.values.max(axis=1)] for block in design.available()])
        mean, slack = at_uses.values.mean(axis=1), 1e-9 * np.abs(ends).max(axis=(0, 1))
        if (beyond := (mean < ends[:, 0].min(axis=0) - slack) | (mean > ends[:, 1].max(axis=0) + slack)).any():
            raise _unbounded(listing(np.array(terms)[beyond]))
        pilot = take_pilot(design, rng, len(available))
        one = fit_animal(design, size, rng, pilot)
        # No mixture of the available rows can have a likelihood above one.
        if one.components[0].likelihood(one.components[0].centre[None])[0] > 1:
            raise _unbounded("a combination of the terms")
        arrays = validation_arrays(at_uses.values, pilot.rows, rng)
        details = replace(details, warnings=[ONLY_USED] if len(added) else [], log_constant=0.0)
        return AnimalFit(one, [each.order for each in columns], {"available": len(available)}, arrays, details)

    def _of_unavailable_classes(self, used: np.ndarray, available: np.ndarray, columns: list[Column]) -> np.ndarray:
        """Which used rows are. Against the available rows alone, their coefficient would rise without limit."""
        marks, found = [column for column in columns if column.is_indicator], np.zeros(len(used), bool)
        if marks:
            counts = sum(block.values.sum(axis=1, keepdims=True) for block in self._blocks(available, marks))
            found = (counts == (1 - self._matrix(used, marks)) * len(available)).any(axis=0)
        offered = self.formula.levels([self._scope(available)], self.choices)
        for label, values in self.formula.class_values(self._scope(used), self.choices).items():
            found |= ~np.isin(values, offered[label])
        return found

    def _strata(self, order: np.ndarray, columns: list[Column]) -> Iterator[tuple[Strata, np.ndarray]]:
        """With each one's number of used rows, which come first. Short strata are filled up with rows of no weight."""
        assert self.stratum is not None
        order = order[np.lexsort([~self.used[order], self.stratum[order]])]
        starts = np.unique(self.stratum[order], return_index=True)[1]
        sizes, uses = np.diff(starts, append=len(order)), np.add.reduceat(self.used[order], starts, dtype=int)
        place = np.arange(sizes.max())
        for part in np.array_split(
            np.arange(len(starts)), min(len(starts), 1 + len(starts) * len(place) // BLOCK_ROWS)
        ):
            is_real = place < sizes[part, None]
            matrix = self._matrix(order[starts[part, None] + place * is_real], columns)
            yield Strata(np.ascontiguousarray(matrix.transpose(1, 0, 2)), np.where(is_real, 0, -np.inf)), uses[part]

    def _fit_strata(
        self, order: np.ndarray, columns: list[Column], details: TableDetails, size: int, rng: np.random.Generator
    ) -> AnimalFit:
        singles, uses = zip(*self._strata(order, columns), strict=True)
        blocks, peak = singles, find_peak(lambda: singles, indicators(columns), np.zeros(len(columns)))
        if (count := sum(map(len, uses))) < self.used.sum():
            blocks, own = _as_sets(singles, uses), peak.moments
            moments = moments_of(
                self._matrix(order[self.used[order]], columns), own.available_mean, own.available_sd, own.indicator
            )
            peak = replace(find_peak(lambda: blocks, own.indicator, peak.mode), moments=moments)
        one = fit_strata(tuple(column.name for column in columns), lambda: blocks, peak, size, rng)
        # With few rows in a stratum, the used one would make what is available follow what is selected.
        offered = self._blocks(order[~self.used[order]], columns)
        mean = np.sum([block.values.sum(axis=1) for block in offered], axis=0) / (~self.used).sum()
        one = replace(one, moments=replace(peak.moments, available_mean=mean))
        some = slice(None, None, 1 + count // VALIDATION_STRATA), Ellipsis, slice(VALIDATION_ROWS)
        sample = np.vstack([np.concatenate([each.values[some], each.log_weight[:, None][some]], 1) for each in singles])
        arrays = {
            "available": (("stratum", "term_then_log_weight", "row"), sample),
            "used": (("term", "use"), sample[:, :-1, 0].T),
        }
        details = replace(details, log_constant=lost_constant(one, blocks, peak)[0])
        return AnimalFit(one, [each.order for each in columns], {"strata": count}, arrays, details)


def _as_sets(blocks: Sequence[Strata], uses: Sequence[np.ndarray]) -> tuple[Strata, ...]:
    """The exact conditional likelihood: m used rows are one choice among all sets of m rows, whose terms add up."""
    shapes = [
        list(zip(np.isfinite(b.log_weight).sum(axis=1).tolist(), own.tolist(), strict=True))
        for b, own in zip(blocks, uses, strict=True)
    ]
    sets = {(n, m): np.array(list(itertools.combinations(range(n), m))) for n, m in set().union(*shapes)}
    width, found = max(map(len, sets.values())), []
    for block, own in zip(blocks, shapes, strict=True):
        values = np.empty((*block.values.shape[:2], width))
        for filled, rows, shape in zip(values, block.values, own, strict=True):
            sums = rows[:, sets[shape]].sum(axis=2)
            filled[:], filled[:, : sums.shape[1]] = sums[:, :1], sums
        is_real = np.arange(width) < np.array([len(sets[shape]) for shape in own])[:, None]
        found.append(Strata(values, np.where(is_real, 0, -np.inf)))
    return tuple(found)


def _unbounded(what: str) -> InputError:
    return InputError(
        f"Its used rows lie beyond all of its available rows in {what}, so selection has no limit. Sample more "
        "available rows, from an area that holds its fixes."
    )
