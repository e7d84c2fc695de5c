"""Typed records from their stored form. Each is a dataclass, and is stored as the JSON of `dataclasses.asdict`."""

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
