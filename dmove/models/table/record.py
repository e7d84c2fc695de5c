"""What a run keeps of a model that was fitted to a table."""

from dataclasses import dataclass

from dmove.models.record import FormulaSettings, HabitatDetails


@dataclass(frozen=True)
class TableSettings(FormulaSettings):
    used_col: str | None
    stratum_col: str | None


@dataclass(frozen=True)
class TableDetails(HabitatDetails):
    contents: dict[str, str]  # A fingerprint of the values of each variable, in used and in available rows.
