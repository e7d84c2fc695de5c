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
