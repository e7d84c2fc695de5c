"""The layout of a run store. docs/stores.md has the format."""

import re
from dataclasses import asdict, dataclass
from typing import Any

from dmove.common.errors import InputError
from dmove.store import sealed, storage
from dmove.store.faults import explaining_read_errors
from dmove.store.records import record_from_json
from dmove.store.retries import MAX_FIRST_CONTACT_SECONDS

from .plan import FORMAT, Plan
from .result import Result

LABEL = {"kind": "run", "format": FORMAT}
KEY_LENGTH = 32  # The hexadecimal digits in the name of an animal's group, or of a grid's.


@dataclass(frozen=True)
class Ending:
    """How an attempt ended that left no result.

    Attributes:
        state: Either "failed" or "cancelled".
        cause: The template of the error that ended it.
        failed: The same for each animal that failed.
    """

    state: str
    cause: str
    failed: dict[str, str]


@dataclass(frozen=True)
class RunStore:
    """A run's store, whether or not it exists yet. As text it is its address, without any secret."""

    address: str

    def __str__(self) -> str:
        return storage.redacted(self.address)

    def part(self, *names: str) -> str:
        """Return the address of a group inside the store."""
        return "/".join([self.address, *names])

    def animal(self, key: str) -> str:
        """Return the address of the stage one that has this key."""
        # Keys come from a record that anyone may have written, and become paths.
        if not re.fullmatch(r"[0-9a-f]+", key):
            raise InputError(f"The record of {self} is damaged. Fit the run again.", code="run-damaged")
        return self.part("animals", key)

    @storage.retry
    def listed_animals(self) -> set[str]:
        """Return the keys under which anything is stored, whole or not."""
        return set(storage.children(self.part("animals")))

    def grid_address(self, plan: Plan) -> str | None:
        """Return the address of a plan's grid, which may lie inside this store, or None if it has no grid."""
        if plan.grid and plan.grid.startswith("grids/"):
            return self.part(plan.grid)
        return plan.grid

    def label(self) -> dict[str, Any]:
        """Return the store's label. Raise if there is no run here, or one of a newer format."""
        return storage.require_label(self.address, "run", FORMAT)

    def plan(self) -> Plan | None:
        """Return the plan of the latest attempt, if one has begun."""
        stored = self.label().get("plan")
        return Plan.from_json(stored) if stored else None

    @storage.retry
    def write_plan(self, plan: Plan, ending: Ending | None = None) -> None:
        """Store an attempt's plan, and its ending if it left no result."""
        outcome = asdict(ending) if ending else None
        labels = {
            self.part("animals"): {},
            self.address: LABEL | {"plan": plan.to_json(), "outcome": outcome},
        }
        storage.concurrently(self.address, lambda address: storage.write_label(address, labels[address]), labels)

    def begun_in_format(self) -> int:
        """Return the format in which the run here was begun, or the present format if there is no run."""
        with explaining_read_errors(self.address):
            label = storage.retry(storage.read_label, MAX_FIRST_CONTACT_SECONDS)(self.address)
        if label is None or label.get("kind") != "run" or not label.get("plan"):
            return FORMAT
        return int(label["plan"].get("begun_in_format", 1))

    def ending(self) -> Ending | None:
        """Return how the latest attempt ended, if it failed or was cancelled."""
        stored = self.label().get("outcome")
        return record_from_json(stored, Ending) if stored else None

    def result(self) -> Result | None:
        """Return the last result, if there is one. It may be older than the plan."""
        stored = sealed.read_label(self.part("summary"))
        return Result.from_json(stored) if stored else None

    @storage.retry
    def prune(self, plan: Plan) -> None:
        """Remove the animals and grids that only earlier plans needed. What dmove did not name is left alone."""
        needed = {f"animals/{key}" for key in plan.animals.values()} | {plan.grid}
        folders = ("animals", "grids")
        listings = storage.concurrently(self.address, lambda folder: storage.children(self.part(folder)), folders)
        obsolete = []
        for folder, keys in zip(folders, listings, strict=True):
            for key in keys:
                is_ours = re.fullmatch(f"[0-9a-f]{{{KEY_LENGTH}}}", key)
                if is_ours and f"{folder}/{key}" not in needed:
                    obsolete.append(f"{folder}/{key}")
        storage.remove_parts(self.address, obsolete)
