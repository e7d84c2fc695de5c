"""The layout of a run store. docs/stores.md has the format."""

import re
from dataclasses import dataclass
from typing import Any

from dmove.common.errors import InputError
from dmove.store import sealed, storage

from .plan import Plan

FORMAT = 1
LABEL = {"kind": "run", "format": FORMAT}
KEY_LENGTH = 32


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

    def grid_address(self, plan: Plan) -> str | None:
        return self.part(plan.grid) if plan.grid and plan.grid.startswith("grids/") else plan.grid

    def label(self) -> dict[str, Any]:
        return storage.require_label(self.address, "run", FORMAT)

    def plan(self) -> Plan | None:
        """That of the latest attempt."""
        stored = self.label().get("plan")
        return stored and Plan(**stored)

    @storage.patient
    def write_plan(self, plan: Plan, outcome: dict[str, Any] | None = None) -> None:
        """`outcome` says how an attempt that left no result ended."""
        storage.write_label(self.part("animals"), {})
        storage.write_label(self.address, LABEL | {"plan": plan.to_json(), "outcome": outcome})

    def result(self) -> dict[str, Any] | None:
        """The label of the last result, which may be older than the plan."""
        return sealed.read_label(self.part("summary"))

    @storage.patient
    def prune(self, plan: Plan) -> None:
        """Remove the animals and grids that only earlier plans needed."""
        wanted = {f"animals/{key}" for key in plan.animals.values()} | {plan.grid}
        for folder in ("animals", "grids"):
            for key in storage.children(self.part(folder)):
                if f"{folder}/{key}" not in wanted and re.fullmatch(rf"[0-9a-f]{{{KEY_LENGTH}}}", key):
                    storage.remove(self.part(folder, key))
