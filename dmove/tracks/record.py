"""What a run keeps of how its tracks were read."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class TrackOptions:
    id_col: str | None = None
    time_col: str | None = None
    x_col: str | None = None
    y_col: str | None = None
    crs: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    max_speed: float | None = None  # metres per second
    thin: float | None = None  # seconds
    exclude: list[str] = field(default_factory=list)
    from_: list[str] = field(default_factory=list)  # Each is TIME or ID=TIME.
    until: list[str] = field(default_factory=list)
    class_col: str | None = None
    error_col: str | None = None
    error_unit: str | None = None
    where: list[str] = field(default_factory=list)
    seasons: str | None = None  # As NAME=MONTH-DAY, with commas between.


@dataclass(frozen=True)
class TrackFile:
    """One table, and the columns that were taken from it."""

    file: str
    address: str | None
    sha256: str
    rows: int
    id: str | None
    time: list[str]
    x: str
    y: str
    timezone: str
    error_columns: list[str] = field(default_factory=list)
    # The errors that the model allowed for, in words. Empty if it took the fixes as exact; None if not recorded.
    error_model: list[str] | None = None
