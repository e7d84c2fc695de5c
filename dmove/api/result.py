"""A finished run, read from its store."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from dmove.common.errors import InputError, choices_hint, listing
from dmove.runs.plan import Plan
from dmove.runs.store import RunStore
from dmove.store import sealed, storage

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client
    from matplotlib.figure import Figure

    from dmove.models.terms import Terms
    from dmove.results.validation import Validation


class Fit:
    """The result of `dmove.fit`, `dmove.pool` or `dmove.open`. Draws are read from the store when asked for."""

    def __init__(self, address: storage.Address) -> None:
        self._store = RunStore(storage.absolute(address))
        self._scratch: Any = None  # Keeps a temporary store alive.
        self._validated: Validation | None = None
        self._store.label()

    def __repr__(self) -> str:
        return f"<dmove.Fit at {self._store}>"

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except storage.DamagedStoreError as error:
            raise InputError(
                f"The run {self._store} is damaged: {error}. Run its command again to repair it."
            ) from error

    @cached_property
    def _result(self) -> dict[str, Any]:
        with self._reading():
            plan, result = self._store.plan(), self._store.result()
        # A result older than the plan came from input that has changed since.
        if plan is None or result is None or not _answers(Plan(**result["plan"]), plan):
            raise InputError(
                f"The run {self._store} has not finished. See `dmove status`, or run its command again to resume it."
            )
        return result

    @cached_property
    def _plan(self) -> Plan:
        return Plan(**self._result["plan"])

    def _group(self, name: str, arrays: list[str] | None = None) -> sealed.Arrays:
        basis = self._result["basis"]
        with self._reading():
            label = sealed.require_label(self._store.part(name))
            if label["basis"] != basis:
                raise InputError(f"The run {self._store} has been replaced since it was opened. Open it again.")
            return sealed.read_arrays(self._store.part(name), label, arrays)

    @property
    def address(self) -> str:
        """Where the run is stored."""
        return self._store.address

    @property
    def route(self) -> str:
        """How stage two ran: "resample" (the paper's way) or "joint" (on the compact likelihoods)."""
        return str(self._result["route"])

    @property
    def problems(self) -> list[str]:
        """The convergence checks that failed. Unless this is empty, the numbers must not be used."""
        return list(self._result["problems"])

    @property
    def warnings(self) -> list[str]:
        """What to know when reading the results."""
        left_out = [f"{animal} ({cause.rstrip('.')})" for animal, cause in self._result["left_out"].items()]
        skipped = [f"Left out of the population: {listing(left_out, 20)}."] if left_out else []
        return [*self._plan.warnings, *skipped, *self._result["warnings"]]

    @property
    def record(self) -> dict[str, Any]:
        """The options, seed, versions, input fingerprints and dropped fixes of the run."""
        return self._plan.to_json()

    def summary(self) -> pd.DataFrame:
        """One row per quantity, per unit of each term as typed."""
        arrays = {name: values for name, (_, values) in self._group("summary").items()}
        labels = pd.DataFrame(arrays["labels"], columns=list(arrays["label"]))
        statistics = pd.DataFrame(arrays["statistics"], columns=list(arrays["statistic"]))
        table = pd.concat([labels.drop(columns="flag"), statistics, labels["flag"]], axis=1)
        if self._plan.model["kind"] != "ssf":
            return table
        from dmove.models.ssf.kernel import has_gamma_kernel, kernel_rows

        if not has_gamma_kernel(self._plan.model["formula"]):
            return table
        steps = [each["steps"] for each in self._result["animals"].values()]
        rows = kernel_rows(self._draws("mu", "beta", "term"), table, self._result["details"], steps)
        return pd.concat([table, rows], ignore_index=True)

    def _draws(self, *names: str) -> dict[str, Any]:
        """Those of the named arrays that the posterior has."""
        return {name: values for name, (_, values) in self._group("posterior", list(names)).items()}

    def animals(self) -> pd.DataFrame:
        """One row per animal: its data, the quality of its stage one, and how its draws fared in stage two."""
        table = pd.DataFrame.from_dict(self._result["animals"], orient="index").dropna(axis=1, how="all")
        return table.rename_axis("animal").reset_index()

    def to_datatree(self) -> "xr.DataTree":
        """The draws, in a `posterior` group that ArviZ reads."""
        import xarray as xr

        return xr.DataTree.from_dict({"posterior": xr.Dataset(self._group("posterior"), attrs={"route": self.route})})

    def relative_selection(self, conditions: Mapping[str, Any], reference: Mapping[str, Any]) -> pd.DataFrame:
        """How many times as likely `conditions` are to be used as `reference`; for CTDS, the ratio of residence times.

        Both are in the layers' own units, as in {"elev": 1200}. A variable that one side names is the same on the
        other, and one that neither names is at its typical value. Rows are the population mean, a new animal, and
        each animal.
        """
        from dmove.results.selection import relative_selection

        return relative_selection(self, conditions, reference)

    def plot(self, kind: str = "intervals", **which: Any) -> "Figure":
        """A matplotlib figure. `which` narrows it by `term`, `animal` or `layer`, each one name or several.

        Args:
            kind: "intervals", "pooling" or "traces" (by term); "response" (by layer); "fixes" or "paths" (by animal,
                over one layer); or "calibration" (by animal and term), which runs `validate`.
        """
        from dmove.results.plots import KINDS

        if kind not in KINDS:
            raise InputError(f"There is no plot {kind!r}. {choices_hint(kind, KINDS)}")
        return KINDS[kind](self, **which)

    def report(self, out: storage.Address, *, locations: bool = True, overwrite: bool = False) -> str:
        """Write one self-contained HTML file, and return its address. Without `locations` it has no maps."""
        from dmove.results.report import write_report

        return write_report(self, out, locations, overwrite)

    def predict(
        self,
        out: storage.Address,
        covariates: Any = None,
        *,
        of: str = "average-animal",
        hold: Mapping[str, Any] | None = None,
        client: "Client | str | None" = None,
        overwrite: bool = False,
    ) -> str:
        """Write a map of relative selection, or for CTDS of hours per stay, and return its address.

        Args:
            out: a .tif or .zarr, with the bands mean, sd, q2.5, q50, q97.5 and outside_fitted_range.
            covariates: another landscape, as rasters or a grid; by default the run's own.
            of: "average-animal" maps the population mean; "all-animals" is the mean of the animals' own maps.
            hold: values for the tracks' columns that a step-selection formula uses.
        """
        from dmove.results.prediction import predict

        return predict(self, out, covariates, of, hold or {}, client, None, overwrite)

    def validate(self, *, client: "Client | str | None" = None) -> pd.DataFrame:
        """Predict each animal from the others, and return its scores."""
        return self._validation(client).scores.copy()

    def _validation(self, client: "Client | str | None" = None, workers: int | None = None) -> "Validation":
        from dmove.results.validation import validate

        self._validated = self._validated or validate(self, client, workers)
        return self._validated

    def _flags(self) -> dict[str, str]:
        """The terms whose mean, or whose only animal's coefficient, is flagged."""
        summary = self.summary()
        leading = summary[(summary["parameter"] == summary["parameter"][0]) & (summary["flag"] != "")]
        return dict(zip(leading["term"], leading["flag"], strict=True))

    def _terms(self, purpose: str) -> "Terms":
        from dmove.models.terms import Terms

        return Terms.of(self._plan, self._result, purpose)


def _answers(finished: Plan, latest: Plan) -> bool:
    return all(getattr(finished, part) == getattr(latest, part) for part in ("animals", "pooling", "traits"))


def open(run: storage.Address) -> Fit:
    """Open a finished run, from a path or URL."""
    fit = Fit(run)
    _ = fit._result
    return fit
