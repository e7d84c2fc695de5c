"""Typed records from their stored form. Each is a dataclass, and is stored as the JSON of `dataclasses.asdict`."""

import dataclasses
from collections.abc import Callable
from dataclasses import field
from typing import Any, TypeVar

import msgspec

from .storage import DamagedStoreError

Record = TypeVar("Record")


def typed(stored: Any, kind: type[Record]) -> Record:
    """Fields that the stored form lacks get their defaults, which is how a record from an earlier release opens."""
    try:
        return msgspec.convert(stored, kind)
    except msgspec.ValidationError as error:
        raise DamagedStoreError(f"its record is unreadable ({error})") from error


def added(default: Callable[[], Any]) -> Any:
    """A field that an earlier release did not have. `default()` must mean what that release did."""
    return field(default_factory=default, metadata={"added": True}, kw_only=True)


def essentials(record: Any) -> Any:
    """The record as JSON, less the `added` fields that have their defaults.

    A fingerprint of this is the one that the earlier release made, so its stored work is reused.
    """
    if not dataclasses.is_dataclass(record):
        return record
    values = ((each, getattr(record, each.name)) for each in dataclasses.fields(record))
    return {
        each.name: essentials(value)
        for each, value in values
        if not (each.metadata and callable(each.default_factory) and value == each.default_factory())
    }
