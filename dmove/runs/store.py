"""The layout of a run store. docs/stores.md has the format."""

import re
from dataclasses import asdict, dataclass
from typing import Any

from dmove.common.errors import InputError
from dmove.store import sealed, storage
from dmove.store.faults import FIRST_CONTACT_SECONDS, explained
from dmove.store.records import typed

from .plan import FORMAT, Plan
from .result import Result

LABEL = {"kind": "run", "format": FORMAT}
KEY_LENGTH = 32


@dataclass(frozen=True)
class Ending:
    """How an attempt ended that left no result."""

    state: str  # failed or cancelled
    cause: str
    failed: dict[str, str]  # By animal.


@dataclass(frozen=True)
class RunStore:
    address: str

    def __str__(self) -> str:
        return storage.shown(self.address)

    def part(self, *names: str) -> str:
        return "/".join([self.address, *names])

    def animal(self, key: str) -> str:
        # Keys come from a record that anyone may have written, and become paths.
        if not re.fullmatch(r"[0-9a-f]+", key):
            raise InputError(f"The record of {self} is damaged. Fit the run again.")
        return self.part("animals", key)

    @storage.patient
    def listed_animals(self) -> set[str]:
        """The keys under which anything is stored, whole or not."""
        return set(storage.children(self.part("animals")))

    def grid_address(self, plan: Plan) -> str | None:
        return self.part(plan.grid) if plan.grid and plan.grid.startswith("grids/") else plan.grid

    def label(self) -> dict[str, Any]:
        return storage.require_label(self.address, "run", FORMAT)

    def plan(self) -> Plan | None:
        """That of the latest attempt."""
        stored = self.label().get("plan")
        return Plan.from_json(stored) if stored else None

    @storage.patient
    def write_plan(self, plan: Plan, ending: Ending | None = None) -> None:
        own = LABEL | {"plan": plan.to_json(), "outcome": ending and asdict(ending)}
        labels = [(self.part("animals"), {}), (self.address, own)]
        storage.concurrently(self.address, lambda each: storage.write_label(*each), labels)

    def begun_in_format(self) -> int:
        """That of the run that is stored here, or the present one if there is none."""
        with explained(self.address):
            label = storage.patient(storage.read_label, FIRST_CONTACT_SECONDS)(self.address) or {}
        stored = label.get("plan") if label.get("kind") == "run" else None
        return int(stored.get("begun_in_format", 1)) if stored else FORMAT

    def ending(self) -> Ending | None:
        stored = self.label().get("outcome")
        return typed(stored, Ending) if stored else None

    def result(self) -> Result | None:
        """The last one, which may be older than the plan."""
        stored = sealed.read_label(self.part("summary"))
        return Result.from_json(stored) if stored else None

    @storage.patient
    def prune(self, plan: Plan) -> None:
        """Remove the animals and grids that only earlier plans needed."""
        wanted = {f"animals/{key}" for key in plan.animals.values()} | {plan.grid}
        folders = ("animals", "grids")
        listed = storage.concurrently(self.address, lambda folder: storage.children(self.part(folder)), folders)
        stored = [f"{folder}/{key}" for folder, keys in zip(folders, listed, strict=True) for key in keys]
        doomed = [
            each for each in stored if each not in wanted and re.fullmatch(rf"\w+/[0-9a-f]{{{KEY_LENGTH}}}", each)
        ]
        storage.remove_parts(self.address, doomed)
