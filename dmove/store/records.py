"""Typed records from their stored form. Each is a dataclass, and is stored as the JSON of `dataclasses.asdict`."""

import dataclasses
from typing import Any, TypeVar

import msgspec

from .faults import DamagedStoreError
from .migration import with_notices

Record = TypeVar("Record")
# The metadata of a field that an earlier release did not have. Its default must mean what that release did.
ADDED = {"added": True}


def record_from_json(stored: Any, kind: type[Record]) -> Record:
    """Return a stored value as an instance of `kind`.

    Fields that the stored form lacks get their defaults, which is how a record from an earlier release opens.
    """
    if dataclasses.is_dataclass(kind) and isinstance(stored, dict):
        stored = with_notices(stored)
    try:
        return msgspec.convert(stored, kind)
    except msgspec.ValidationError as error:
        raise DamagedStoreError(f"its record is unreadable ({error})") from error


def fields_to_fingerprint(record: Any) -> Any:
    """Return a record as JSON, less the `ADDED` fields that have their defaults.

    A fingerprint of this is the one that the earlier release made, so its stored work is reused.
    """
    if not dataclasses.is_dataclass(record):
        return record
    values = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if field.metadata != ADDED or value != _default_of(field):
            values[field.name] = fields_to_fingerprint(value)
    return values


def _default_of(field: dataclasses.Field) -> Any:
    return field.default_factory() if callable(field.default_factory) else field.default
