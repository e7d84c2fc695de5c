"""A finished run, read from its store."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from dmove.common.notices import Notice
from dmove.runs.finished import FinishedRun
from dmove.runs.store import RunStore
from dmove.store import storage

if TYPE_CHECKING:
    import datetime

    import xarray as xr
    from distributed import Client
    from matplotlib.figure import Figure


class Fit:
    """The result of `dmove.fit`, `dmove.pool` or `dmove.open`. Draws are read from the store when asked for."""

    # Methods import what they need when they are called, so that opening a run does not load Matplotlib or Dask.

    def __init__(self, address: storage.Address) -> None:
        self._given_address = address  # A temporary store lasts as long as the object that names it.
        self._store = RunStore(storage.absolute(address))
        self._store.label()  # This fails unless there is a run.

    def __repr__(self) -> str:
        return f"<dmove.Fit at {self._store}>"

    @cached_property
    def _run(self) -> FinishedRun:
        """The run, opened on first use, since a detached run has not finished when its `Fit` is made."""
        return FinishedRun.open(self.address)

    @property
    def address(self) -> str:
        """Where the run is stored."""
        return self._store.address

    @property
    def route(self) -> str:
        """How stage two ran: "resample" (the paper's way) or "joint" (on the compact likelihoods)."""
        return self._run.verdict.route

    @property
    def problems(self) -> list[str]:
        """The convergence checks that failed. Unless this is empty, the numbers must not be used."""
        return [str(notice) for notice in self._run.verdict.problems]

    @property
    def warnings(self) -> list[str]:
        """What to know when reading the results."""
        return [str(notice) for notice in self._run.warnings]

    @property
    def notices(self) -> list[Notice]:
        """The problems and the warnings, each with its `code`, its `severity` and the `options` that it points to."""
        return [*self._run.verdict.problems, *self._run.warnings]

    @property
    def record(self) -> dict[str, Any]:
        """The options, seed, versions, input fingerprints and dropped fixes of the run."""
        return self._run.record()

    def summary(self) -> pd.DataFrame:
        """Return a table with one row per quantity. Coefficients are per unit of each term as typed."""
        return self._run.summary()

    def animals(self) -> pd.DataFrame:
        """Return one row per animal or period: its data, the quality of its stage one, and how its draws fared."""
        return self._run.animals()

    def to_datatree(self) -> "xr.DataTree":
        """Return the draws, in a `posterior` group that ArviZ reads."""
        import xarray as xr

        posterior = xr.Dataset(self._run.posterior(), attrs={"route": self.route})
        return xr.DataTree.from_dict({"posterior": posterior})

    def relative_selection(self, conditions: Mapping[str, Any], reference: Mapping[str, Any]) -> pd.DataFrame:
        """Return how many times as likely `conditions` are to be used as `reference`.

        For CTDS it is the ratio of residence times. Both arguments are in the layers' own units, as in {"elev": 1200}.
        A variable that one side names is the same on the other, and one that neither names is at its typical value.
        Rows are the population mean, a new animal, and each group, animal and period.
        """
        from dmove.results.effects.selection import relative_selection

        return relative_selection(self._run, conditions, reference)

    def plot(self, kind: str = "intervals", **which: Any) -> "Figure":
        """Return a matplotlib figure. `which` narrows it by `term`, `animal`, `layer` or `by`: one name or several.

        Args:
            kind: "intervals", "periods", "groups", "pooling", "traces" or "availability" (by term); "effects" (by term
                and trait); "response" (by layer); "kernel"; "map"; "fixes" or "paths" (by animal, over one layer); or
                "calibration" (by animal and term) or "tracks" (real and simulated, by animal), which run `validate`.
            by: for "response" and "kernel", what to draw separate curves for: a variable of an interaction, a trait of
                `by`, or the grouping of `nest`. By default, all but the last.
        """
        from dmove.results.plots import plot

        return plot(self._run, kind, **which)

    def report(
        self, out: storage.Address, *, locations: bool = True, validate: bool = False, overwrite: bool = False
    ) -> str:
        """Write one self-contained HTML file, and return its address. Without `locations` it has no maps.

        It shows any earlier validation of the run. With `validate` it makes one first.
        """
        from dmove.results.report import write_report

        return write_report(self._run, out, locations, overwrite, validate)

    def predict(
        self,
        out: storage.Address,
        covariates: Any = None,
        *,
        of: str = "average-animal",
        hold: Mapping[str, Any] | None = None,
        area: Any = None,
        date: "str | datetime.date | None" = None,
        classes: int | None = None,
        client: "Client | str | None" = None,
        overwrite: bool = False,
    ) -> str:
        """Write a map of relative selection, or for CTDS of hours per stay, and return its address.

        Args:
            out: a .tif or .zarr, with the bands mean, sd, q2.5, q50, q97.5 and outside_fitted_range; or a .png, which
                is a picture of the median and its uncertainty.
            covariates: another landscape, as rasters or a grid; by default the run's own.
            of: "average-animal" maps the population mean; "all-animals" is the mean of the animals' own maps.
            hold: values for the formula's variables that are no layers, as in {"tod": "night"}, or for traits of `by`.
            date: such as "2021-05-01". It chooses the date of each layer that changes, and sets the season, the year
                and the day of the year; with a time of day, also the sun.
            area: map only this: polygons as a file or GeoDataFrame, or (west, south, east, north) in the map's CRS or
                in degrees.
            classes: also rank the cells in this many classes of equal area, in the band `class` or in the picture.
        """
        from dmove.results.maps.prediction import predict

        return predict(self._run, out, covariates, of, hold or {}, client, None, overwrite, area, date, classes)

    def simulate(
        self,
        out: storage.Address | None = None,
        covariates: Any = None,
        *,
        steps: int | None = None,
        paths: int | None = None,
        start: Any = None,
        date: "str | datetime.date | None" = None,
        hold: Mapping[str, Any] | None = None,
        area: Any = None,
        interval: "str | datetime.timedelta | None" = None,
        resolution: str | float | None = None,
        baseline: Any = None,
        candidates: int | None = None,
        seed: int = 0,
        client: "Client | str | None" = None,
        overwrite: bool = False,
    ) -> str | pd.DataFrame:
        """Simulate new animals from an SSF or CTDS run. Return the address of `out`, or without one the paths.

        Args:
            out: a .csv for paths, with the columns animal, time, x and y; or a .tif, .zarr or .png for a map of the
                share of time spent in each cell, with the bands mean, sd and simulation_error.
            covariates: another landscape, as rasters or a grid. Layers that it lacks are the run's own.
            steps: of each path; by default 500.
            paths: each is a new animal; by default 20, and for a map 2000.
            start: "fixes", the default; "anywhere"; (x, y); (west, south, east, north); or points or polygons as a
                file or GeoDataFrame.
            date: when all paths begin; by default each at the time of a real fix. Time runs on from there.
            hold: values that never change, of variables, traits of `by` or the group, as in {"tod": "night"}.
            area: keep the paths within this box or these polygons.
            interval: the time between fixes. For SSF it is one of those that were fitted.
            resolution: the size of the map's cells, such as "200m".
            baseline: "own", or rasters or a grid. The map is then the change in use from it to `covariates`.
            candidates: for SSF, the fewest candidates for each step; by default set by a trial.
        """
        from dmove.results.simulating import SimulationRequest, simulate

        request = SimulationRequest(
            steps, paths, covariates, baseline, hold, date, area, start, interval, candidates, seed
        )
        return simulate(self._run, out, request, resolution, client, None, overwrite)

    def validate(self, *, client: "Client | str | None" = None) -> pd.DataFrame:
        """Predict each animal from the others, and return its scores. They are kept in the run, for its report."""
        from dmove.results.validation.scores import validate

        return validate(self._run, client).scores.copy()


def open(run: storage.Address) -> Fit:
    """Open a finished run, from a path or URL."""
    fit = Fit(run)
    _ = fit.route  # This fails unless the run has finished.
    return fit
