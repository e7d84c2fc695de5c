"""A finished run, as all that presents it sees it: typed, and only to be read."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing, template_of
from dmove.common.notices import Notice, Severity
from dmove.common.option_names import for_command
from dmove.common.term_records import TermRecord
from dmove.geography.geometry import Geometry
from dmove.inference.dependence.widening import widened
from dmove.inference.stage_one.animal import StageOne
from dmove.landscape.reading.grid import Grid
from dmove.models.fitted.availability import STORED_ARRAYS, Availability
from dmove.models.fitted.habitat_reader import HabitatReader
from dmove.models.fitted.reader import Reader
from dmove.models.job import AnimalFit
from dmove.store import sealed, storage
from dmove.store.zarr_arrays import Arrays

from .animal_group import read_animal
from .members import Members, StudyTerms, reader_of_terms, with_factors
from .plan import Plan
from .result import Result, Verdict
from .store import RunStore

WIDENED = "widened["  # It begins the name of a column for each term in the table of animals.


@dataclass(frozen=True, eq=False)
class FinishedRun:
    """A run that has a result. Draws and the units' arrays are read from the store when they are asked for.

    A unit is what has a stage one: an animal, or with `--split` one period of an animal.
    """

    _store: RunStore
    _result: Result

    @classmethod
    def open(cls, address: storage.Address) -> "FinishedRun":
        """Return the run at an address, and refuse one that has not finished."""
        store = RunStore(storage.absolute(address))
        with _explaining_damage(store):
            plan = store.plan()
            result = store.result()
        # A result older than the plan came from input that has changed since.
        if plan is None or result is None or not plan.has_result_of(result.plan):
            raise InputError(
                f"The run {store} has not finished. See `dmove status`, or run its command again to resume it.",
                code="run-not-finished",
            )
        return cls(store, result)

    # Its record

    @property
    def address(self) -> str:
        """The absolute address of its store."""
        return self._store.address

    def part(self, name: str) -> str:
        """Return the address of a group in its store."""
        return self._store.part(name)

    @property
    def basis(self) -> str:
        """A fingerprint of all that the draws depend on."""
        return self._result.basis

    @property
    def plan(self) -> Plan:
        """Its inputs and options."""
        return self._result.plan

    def record(self) -> dict[str, Any]:
        """Return the plan as users see it, with its warnings and its causes of refusal as the command words them."""
        warnings = [notice.for_command for notice in self.plan.warnings]
        refused = {unit: for_command(cause) for unit, cause in self.plan.refused.items()}
        return self.plan.to_json() | {"warnings": warnings, "refused": refused}

    @property
    def verdict(self) -> Verdict:
        """What stage two found."""
        return self._result.verdict

    @property
    def left_out(self) -> Mapping[str, str]:
        """The animals that could not be fitted, and why. Each cause is a template, as in `Notice`."""
        return self._result.left_out

    @property
    def fitting_warnings(self) -> list[Notice]:
        """The warnings that came from fitting. The plan holds those about the input."""
        if not self.left_out:
            return list(self.verdict.warnings)
        causes = [f"{animal} ({cause.rstrip('.')})" for animal, cause in self.left_out.items()]
        left_out = Notice("animals-left-out", Severity.SERIOUS, f"Left out of the population: {listing(causes, 20)}.")
        return [left_out, *self.verdict.warnings]

    @property
    def warnings(self) -> list[Notice]:
        """All warnings, about the input and from fitting."""
        return [*self.plan.warnings, *self.fitting_warnings]

    # Its model and grid

    @cached_property
    def model(self) -> Reader:
        """The reader, of which all that is particular to the run's model is asked."""
        plan = self.plan
        verdict = self.verdict
        facts = self.animals().set_axis(self.unit_ids)
        return plan.reader(plan.model, plan.choices, self._result.details, facts, verdict.order, verdict.used_sd)

    def habitat_model(self, purpose: str) -> HabitatReader:
        """Return the reader, and refuse if the model has no formula. `purpose` begins the refusal."""
        if not isinstance(self.model, HabitatReader):
            raise InputError(
                f"{purpose} needs a model with a formula, and this run pooled draws from another sampler.",
                code="run-has-no-formula",
            )
        return self.model

    @cached_property
    def term_records(self) -> Mapping[str, TermRecord]:
        """The record of each term, by its name and in order. A run of format 1 or 4 gets them from its formula."""
        if self.verdict.term_records:
            return self.verdict.term_records
        return reader_of_terms(self.plan, self._result.details, self.verdict.order).term_records

    @property
    def cells(self) -> Geometry:
        """The cells of the grid on which it was fitted."""
        if self.plan.inputs.cells is None:
            raise InputError(f"The run {self._store} was fitted without rasters.", code="run-has-no-rasters")
        return self.plan.inputs.cells

    @property
    def grid_address(self) -> str | None:
        """The address of the grid on which it was fitted, if it had one."""
        return self._store.grid_address(self.plan)

    def unchanged_grid(self, remedy: str = "Fit it again.") -> Grid:
        """Open the grid on which the run was fitted, and refuse with `remedy` if its cells or layers have changed."""
        grid = Grid(self.grid_address or "")
        checksums = {name: info.sha256 for name, info in grid.layers.items()}
        has_same_layers = self.plan.inputs.layer_fingerprints.items() <= checksums.items()
        if grid.geometry != self.cells or not has_same_layers:
            raise InputError(
                f"The grid {storage.redacted(grid.address)} has changed since the run was fitted. {remedy}",
                code="grid-changed",
            )
        return grid

    # Its population

    @cached_property
    def members(self) -> Members:
        """Its units, with their animals, groups and predictors."""
        terms = StudyTerms(records=self.term_records, availability=self.verdict.availability)
        return Members(self.plan, self.unit_ids, terms)

    @property
    def unit_ids(self) -> list[str]:
        """The units that were pooled."""
        return list(self.verdict.animals)

    def some_units(self, most: int) -> list[str]:
        """Return at most so many units, spread evenly over all."""
        units = self.unit_ids
        stride = 1 + (len(units) - 1) // most
        return units[::stride]

    @property
    def animal_ids(self) -> list[str]:
        """The animals that were pooled."""
        return self.members.animals

    def animals(self) -> pd.DataFrame:
        """Return the table of animals, which has a row for each unit."""
        facts = pd.DataFrame.from_dict(self.verdict.animals, orient="index")
        facts = facts.dropna(axis=1, how="all")
        units = facts.index
        identities = {"animal": units.map(self.plan.animal_of)}
        if self.plan.periods:
            identities["period"] = [self.plan.periods[unit].name for unit in units]
        if self.members.groups:
            identities["group"] = units.map(self.members.group_of)
        factors = {}
        for term, widening in (self.verdict.widening or {}).items():
            factors[f"{WIDENED}{term}]"] = pd.Series(widening.animals)
        table = pd.DataFrame(identities, units).join([facts, pd.DataFrame(factors)])
        return table.reset_index(drop=True)

    # Its posterior

    def summary(self) -> pd.DataFrame:
        """Return the summary, with the rows that the model derives."""
        return self._summary.copy()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        arrays = _without_dimensions(self._read_group("summary"))
        labels = pd.DataFrame(arrays["labels"], columns=list(arrays["label"]))
        statistics = pd.DataFrame(arrays["statistics"], columns=list(arrays["statistic"]))
        table = pd.concat([labels.drop(columns="flag"), statistics, labels["flag"]], axis=1)
        derived = self.model.derived_rows(table, self.draws)
        if derived is None:
            return table
        table = pd.concat([table, derived], ignore_index=True)
        return table.fillna(dict.fromkeys(labels, ""))

    def flags(self) -> dict[str, str]:
        """Return the flag of each term whose mean, or whose only animal's coefficient, has one."""
        summary = self._summary
        parameter = "mu" if len(self.animal_ids) > 1 else "beta"
        flagged = summary[(summary["parameter"] == parameter) & (summary["flag"] != "")]
        return dict(zip(flagged["term"], flagged["flag"], strict=True))

    def posterior(self) -> Arrays:
        """Return all arrays of the posterior, with the names of their dimensions."""
        return self._read_group("posterior")

    def draws(self, *names: str) -> dict[str, np.ndarray]:
        """Return those of the named arrays that the posterior has."""
        return _without_dimensions(self._read_group("posterior", names))

    def _read_group(self, name: str, arrays: Iterable[str] | None = None) -> Arrays:
        address = self._store.part(name)
        with _explaining_damage(self._store):
            label = sealed.require_label(address)
            if label["basis"] != self.basis:
                raise InputError(
                    f"The run {self._store} has been replaced since it was opened. Open it again.", code="run-replaced"
                )
            return sealed.read_arrays(address, label, arrays)

    # Each unit's stage one

    def animal_address(self, unit: str) -> str:
        """Return the address of a unit's group."""
        return self._store.animal(self.plan.animals[unit])

    def animal_fit(self, unit: str, *arrays: str) -> AnimalFit:
        """Return a unit's stage one, with those of the named arrays that it has."""
        details_type = type(self._result.details[unit])
        with _explaining_damage(self._store):
            fit = read_animal(self.animal_address(unit), details_type, arrays)
        return replace(fit, stage_one=with_factors(fit.stage_one, self.term_records))

    def animal_arrays(self, unit: str, *names: str) -> dict[str, np.ndarray]:
        """Return those of the named arrays that a unit has, without reading its draws."""
        address = self.animal_address(unit)
        with _explaining_damage(self._store):
            arrays = sealed.read_arrays(address, sealed.require_label(address), names)
        return _without_dimensions(arrays)

    def animal_alone(self, unit: str) -> StageOne:
        """Return a unit's stage one, with the sandwich adjustment for the clustering of its fixes."""
        stage_one = self.animal_fit(unit).stage_one
        if not self.verdict.widening:
            return stage_one
        return widened(stage_one, self.inflation(unit, stage_one.terms))

    def inflation(self, unit: str, terms: Sequence[str]) -> np.ndarray:
        """Return the factor on the variance of a unit's own estimate of each term, because its fixes cluster."""
        widening = self.verdict.widening or {}
        factors = [widening[term].animals.get(unit, 1.0) if term in widening else 1.0 for term in terms]
        return np.square(factors)

    def availability(self, unit: str) -> Availability:
        """Return a unit's stored samples of used and available rows, in the terms of the whole study."""
        return Availability.of(self.animal_fit(unit, *STORED_ARRAYS), list(self.verdict.order))


def _without_dimensions(arrays: Arrays) -> dict[str, np.ndarray]:
    return {name: values for name, (_, values) in arrays.items()}


@contextmanager
def _explaining_damage(store: RunStore) -> Iterator[None]:
    try:
        yield
    except storage.DamagedStoreError as error:
        raise InputError(
            f"The run {store} is damaged: {template_of(error)}. Run its command again to repair it.", code="run-damaged"
        ) from error
