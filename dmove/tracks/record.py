"""What a run keeps of how its tracks were read. The fields' names are part of the stored format."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class TrackOptions:
    """The arguments of `read_tracks`, each in one spelling, so that a run can tell whether they have changed."""

    id_col: str | None = None
    time_col: str | None = None
    x_col: str | None = None
    y_col: str | None = None
    crs: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    max_speed: float | None = None  # Metres per second.
    thin: float | None = None  # Seconds.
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
    """One table, and the columns that were taken from it.

    Attributes:
        file: What messages call the table.
        address: Where the file is, or None for a DataFrame.
        sha256: The checksum of the file or of the cells.
        rows: The number of rows, before any was dropped.
        id: The column of the animals' ids, or None if the file is one animal and gives it its name.
        time: The columns that together hold the time.
        x: The column of eastings or longitudes.
        y: The column of northings or latitudes.
        timezone: The zone of the times that name none.
        error_columns: The columns of location errors.
        error_model: The errors that the model allowed for, in words. It is empty if the model took the fixes as
            exact, and None if the run did not record it.
    """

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
    error_model: list[str] | None = None
