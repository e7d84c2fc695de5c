"""Typed records from their stored form. Each is a dataclass, and is stored as the JSON of `dataclasses.asdict`."""

import dataclasses
from typing import Any, TypeVar

import msgspec

from .faults import DamagedStoreError
from .migration import with_notices

Record = TypeVar("Record")
# The metadata of a field that an earlier release did not have. Its default must mean what that release did.
ADDED = {"added": True}


def typed(stored: Any, kind: type[Record]) -> Record:
    """Fields that the stored form lacks get their defaults, which is how a record from an earlier release opens."""
    if dataclasses.is_dataclass(kind) and isinstance(stored, dict):
        stored = with_notices(stored)
    try:
        return msgspec.convert(stored, kind)
    except msgspec.ValidationError as error:
        raise DamagedStoreError(f"its record is unreadable ({error})") from error


def essentials(record: Any) -> Any:
    """The record as JSON, less the `ADDED` fields that have their defaults.

    A fingerprint of this is the one that the earlier release made, so its stored work is reused.
    """
    if not dataclasses.is_dataclass(record):
        return record
    values = ((each, getattr(record, each.name)) for each in dataclasses.fields(record))
    return {
        each.name: essentials(value)
        for each, value in values
        if each.metadata != ADDED
        or value != (each.default_factory() if callable(each.default_factory) else each.default)
    }
