"""A finished run, as all that presents it sees it: typed, and only to be read."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import Notice, Severity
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
from .members import Members
from .plan import Plan
from .result import Result, Verdict
from .store import RunStore

WIDENED = "widened["  # Begins the name of a column for each term in the table of animals.


@dataclass(frozen=True, eq=False)
class FinishedRun:
    """Draws and the units' arrays are read from the store when they are asked for.

    A unit is what has a stage one: an animal, or with `--split` one period of an animal.
    """

    _store: RunStore
    _result: Result

    @classmethod
    def open(cls, address: storage.Address) -> "FinishedRun":
        store = RunStore(storage.absolute(address))
        with _explaining_damage(store):
            plan, result = store.plan(), store.result()
        # A result older than the plan came from input that has changed since.
        if plan is None or result is None or not plan.has_result_of(result.plan):
            raise InputError(
                f"The run {store} has not finished. See `dmove status`, or run its command again to resume it."
            )
        return cls(store, result)

    @property
    def address(self) -> str:
        return self._store.address

    @property
    def basis(self) -> str:
        """A fingerprint of all that the draws depend on."""
        return self._result.basis

    def part(self, name: str) -> str:
        return self._store.part(name)

    @property
    def grid_address(self) -> str | None:
        return self._store.grid_address(self.plan)

    @property
    def plan(self) -> Plan:
        return self._result.plan

    @property
    def verdict(self) -> Verdict:
        return self._result.verdict

    @property
    def left_out(self) -> Mapping[str, str]:
        """The animals that could not be fitted, and why."""
        return self._result.left_out

    @cached_property
    def members(self) -> Members:
        return Members(self.plan, self.unit_ids, self.verdict.availability)

    @property
    def unit_ids(self) -> list[str]:
        return list(self.verdict.animals)

    def some_units(self, most: int) -> list[str]:
        """Spread evenly over all."""
        return self.unit_ids[:: 1 + (len(self.unit_ids) - 1) // most]

    @property
    def animal_ids(self) -> list[str]:
        return self.members.animals

    @property
    def own_warnings(self) -> list[Notice]:
        """Those that came from fitting. The plan holds those about the input."""
        left_out = [f"{animal} ({cause.rstrip('.')})" for animal, cause in self.left_out.items()]
        if not left_out:
            return list(self.verdict.warnings)
        skipped = Notice("animals-left-out", Severity.SERIOUS, f"Left out of the population: {listing(left_out, 20)}.")
        return [skipped, *self.verdict.warnings]

    @property
    def warnings(self) -> list[Notice]:
        return [*self.plan.warnings, *self.own_warnings]

    def record(self) -> dict[str, Any]:
        """Return the plan as users see it, with its warnings as text."""
        return self.plan.to_json() | {"warnings": [notice.for_command for notice in self.plan.warnings]}

    @cached_property
    def model(self) -> Reader:
        """What is particular to the run's model is asked of this."""
        plan, verdict = self.plan, self.verdict
        facts = self.animals().set_axis(self.unit_ids)
        return plan.reader(plan.model, plan.choices, self._result.details, facts, verdict.order, verdict.used_sd)

    def habitat_model(self, purpose: str) -> HabitatReader:
        if not isinstance(self.model, HabitatReader):
            raise InputError(f"{purpose} needs a model with a formula, and this run pooled draws from another sampler.")
        return self.model

    @property
    def cells(self) -> Geometry:
        """Those of the grid on which it was fitted."""
        if self.plan.inputs.cells is None:
            raise InputError(f"The run {self._store} was fitted without rasters.")
        return self.plan.inputs.cells

    def unchanged_grid(self, remedy: str = "Fit it again.") -> Grid:
        """Open the grid on which the run was fitted, and refuse with `remedy` if its cells or layers have changed."""
        grid = Grid(self.grid_address or "")
        checksums = {name: info.sha256 for name, info in grid.layers.items()}
        has_same_layers = self.plan.inputs.layer_fingerprints.items() <= checksums.items()
        if grid.geometry != self.cells or not has_same_layers:
            raise InputError(
                f"The grid {storage.shown(grid.address)} has changed since the run was fitted. {remedy}",
                code="grid-changed",
            )
        return grid

    def animals(self) -> pd.DataFrame:
        """One row for each unit."""
        table = pd.DataFrame.from_dict(self.verdict.animals, orient="index").dropna(axis=1, how="all")
        widened = {f"{WIDENED}{term}]": pd.Series(each.animals) for term, each in (self.verdict.widening or {}).items()}
        who = {"animal": table.index.map(self.plan.animal_of)}
        if self.plan.periods:
            who["period"] = [self.plan.periods[unit].name for unit in table.index]
        if self.members.groups:
            who["group"] = table.index.map(self.members.group_of)
        return pd.DataFrame(who, table.index).join([table, pd.DataFrame(widened)]).reset_index(drop=True)

    def summary(self) -> pd.DataFrame:
        return self._summary.copy()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        arrays = {name: values for name, (_, values) in self._group("summary").items()}
        labels = pd.DataFrame(arrays["labels"], columns=list(arrays["label"]))
        statistics = pd.DataFrame(arrays["statistics"], columns=list(arrays["statistic"]))
        table = pd.concat([labels.drop(columns="flag"), statistics, labels["flag"]], axis=1)
        derived = self.model.derived_rows(table, self.draws)
        if derived is None:
            return table
        return pd.concat([table, derived], ignore_index=True).fillna(dict.fromkeys(labels, ""))

    def flags(self) -> dict[str, str]:
        """The terms whose mean, or whose only animal's coefficient, is flagged."""
        summary = self._summary
        leading = summary[summary["parameter"] == ("mu" if len(self.animal_ids) > 1 else "beta")]
        leading = leading[leading["flag"] != ""]
        return dict(zip(leading["term"], leading["flag"], strict=True))

    def posterior(self) -> Arrays:
        return self._group("posterior")

    def draws(self, *names: str) -> dict[str, np.ndarray]:
        """Those of the named arrays that the posterior has."""
        return {name: values for name, (_, values) in self._group("posterior", names).items()}

    def animal_address(self, animal: str) -> str:
        return self._store.animal(self.plan.animals[animal])

    def animal_fit(self, animal: str, *arrays: str) -> AnimalFit:
        """Its stage one, with those of the named arrays that it has."""
        with _explaining_damage(self._store):
            return read_animal(self.animal_address(animal), type(self._result.details[animal]), arrays)

    def animal_arrays(self, animal: str, *names: str) -> dict[str, np.ndarray]:
        """Those of the named arrays that it has, without reading its draws."""
        address = self.animal_address(animal)
        with _explaining_damage(self._store):
            arrays = sealed.read_arrays(address, sealed.require_label(address), names)
        return {name: values for name, (_, values) in arrays.items()}

    def animal_alone(self, animal: str) -> StageOne:
        """Its stage one, as wide as the clustering of its fixes calls for."""
        one = self.animal_fit(animal).stage_one
        return widened(one, self.inflation(animal, one.terms)) if self.verdict.widening else one

    def inflation(self, animal: str, terms: Sequence[str]) -> np.ndarray:
        """The factor on the variance of each of its own estimates, because its fixes cluster."""
        widening = self.verdict.widening or {}
        return np.square([widening[term].animals.get(animal, 1.0) if term in widening else 1.0 for term in terms])

    def availability(self, animal: str) -> Availability:
        return Availability.of(self.animal_fit(animal, *STORED_ARRAYS), list(self.verdict.order))

    def _group(self, name: str, arrays: Iterable[str] | None = None) -> Arrays:
        with _explaining_damage(self._store):
            label = sealed.require_label(self._store.part(name))
            if label["basis"] != self._result.basis:
                raise InputError(f"The run {self._store} has been replaced since it was opened. Open it again.")
            return sealed.read_arrays(self._store.part(name), label, arrays)


@contextmanager
def _explaining_damage(store: RunStore) -> Iterator[None]:
    try:
        yield
    except storage.DamagedStoreError as error:
        raise InputError(f"The run {store} is damaged: {error}. Run its command again to repair it.") from error
