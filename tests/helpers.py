"""Small studies, the command in this process, and comparisons in units of Monte Carlo error."""

import hashlib
import io
import warnings
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import rasterio
from affine import Affine
from click.testing import CliRunner
from scipy import special

from dmove import DmoveWarning, InputError
from dmove.cli import main, reporting
from dmove.common.notices import Severity

LEFT, TOP, CELL, CRS = 500_000.0, 5_000_000.0, 100.0, "EPSG:32633"
# Of some hundreds of honest comparisons, the largest stays below this.
LIMIT = 4.5


def write_raster(path, layers, crs=CRS, transform=None, dtype="float32", **options):
    """`layers` is one array, or a dict of them to be written as described bands."""
    bands = np.array(list(layers.values()) if isinstance(layers, dict) else [layers], dtype=dtype)
    transform = transform or Affine(CELL, 0, LEFT, 0, -CELL, TOP)
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(
        path, "w", driver="GTiff", dtype=dtype, crs=crs, transform=transform, **shape, **options
    ) as raster:
        raster.write(bands)
        if isinstance(layers, dict):
            raster.descriptions = tuple(layers)
    return str(path)


def fixes_at(animal, row, column):
    """Fixes at the centres of cells."""
    x, y = LEFT + CELL * (np.asarray(column) + 0.5), TOP - CELL * (np.asarray(row) + 0.5)
    return pd.DataFrame({"id": animal, "x": x, "y": y})


def select(animal, log_intensity, count, rng):
    cells = rng.choice(log_intensity.size, count, p=special.softmax(log_intensity.ravel()))
    return fixes_at(animal, *np.divmod(cells, log_intensity.shape[1]))


class Study:
    """Six well-sampled animals that differ in their selection of `elev`, as files."""

    def __init__(self, folder):
        rng = np.random.default_rng(0)
        self.folder, self.out = folder, str(folder / "run.zarr")
        self.layers = {"elev": rng.standard_normal((15, 15)), "cover": rng.choice([10, 20, 30], (15, 15))}
        self.raster = write_raster(folder / "habitat.tif", self.layers)
        slopes = np.linspace(-0.5, 1.5, 6)
        self.fixes = pd.concat(
            [select(f"A{n}", b * self.layers["elev"], 100, rng) for n, b in enumerate(slopes)], ignore_index=True
        )
        self.tracks = self.write(self.fixes)

    def write(self, fixes, name="tracks.csv"):
        fixes.to_csv(self.folder / name, index=False)
        return str(self.folder / name)

    def command(self, *more, formula="elev", tracks=None):
        files = [tracks or self.tracks, "--raster", self.raster, "--out", self.out]
        return ["fit", "rsf", *files, "--formula", formula, "--domain", "raster", *more]


def _check_warnings(notices, expected, possible):
    """Fail on a warning that was not expected, which is a false alarm, and on one that did not come."""
    false_alarms = [notice for notice in notices if notice.code not in (*expected, *possible)]
    assert not false_alarms, f"unexpected warnings: {false_alarms}"
    missing = set(expected) - {notice.code for notice in notices}
    assert not missing, f"these warnings did not come: {missing}"


@contextmanager
def warning_of(*codes, maybe=()):
    """Require the block to give the warnings with these codes, and no others but those in `maybe`.

    It yields a dict, which afterwards has the messages for each code as one text. Outside such a block any warning
    is an error.
    """
    messages = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DmoveWarning)
        yield messages
    notices = [warning.message.notice for warning in caught if warning.category is DmoveWarning]
    _check_warnings(notices, codes, maybe)
    messages |= _by_code(notices, str)


def _by_code(notices, worded):
    codes = dict.fromkeys(notice.code for notice in notices)
    return {code: "\n".join(worded(notice) for notice in notices if notice.code == code) for code in codes}


@contextmanager
def refused(code, *facts, kind=InputError):
    """Require the block to raise the error with this code, whose message holds each of the `facts`."""
    with pytest.raises(kind) as raised:
        yield raised
    assert raised.value.notice.code == code, raised.value.notice
    for fact in facts:
        assert fact in str(raised.value)


def run(*arguments, status=None, error=None, warns=(), may_warn=()):
    """Run the command, and require it to give just these warnings and problems, and the error with this code.

    The status must be 0, or with an `error` 2, unless another is given. The result's `said` has the messages for each
    code, notes among them.
    """
    notices = []
    show = reporting.show_notice

    def record(notice):
        notices.append(notice)
        show(notice)

    with mock.patch.object(reporting, "show_notice", record):
        result = CliRunner().invoke(main, [str(argument) for argument in arguments])
    assert result.exit_code == ((2 if error else 0) if status is None else status), result.output
    assert "Traceback" not in result.stderr or "--debug" in arguments
    errors = [notice.code for notice in notices if notice.severity is Severity.ERROR]
    assert errors == ([error] if error else []), result.stderr
    alarms = [notice for notice in notices if notice.severity not in (Severity.NOTE, Severity.ERROR)]
    _check_warnings(alarms, warns, may_warn)
    result.said = _by_code(notices, lambda notice: notice.for_command)
    return result


def said(fit):
    """Return the messages of a run's problems and warnings, as one text for each code."""
    return _by_code(fit.notices, str)


def table(text):
    return pd.read_csv(io.StringIO(text), dtype={"animal": str}, keep_default_na=False, na_values=[""])


def findings_of(fit):
    """The report's findings, by their topics."""
    from dmove.results.effects.situations import Situations
    from dmove.results.report.findings import findings

    return {each.term: each for each in findings(Situations(fit._run))}


def snapshot(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def draws_of(fit, name="beta"):
    return fit.to_datatree()["posterior"][name].to_numpy()


def rows_of(fit, parameter):
    return fit.summary().query("parameter == @parameter").set_index("term")


def quantile_errors(draws, size, reference, weights=None, reference_size=np.inf):
    """How far the shares of draws below the reference's quantiles are from right, in Monte Carlo errors."""
    levels = np.array([0.1, 0.5, 0.9])
    reference = np.ravel(reference)
    weights = None if weights is None else np.ravel(weights)
    cuts = np.quantile(reference, levels, weights=weights, method="inverted_cdf")
    below = (np.ravel(draws)[:, None] <= cuts).mean(axis=0)
    return (below - levels) / np.sqrt(levels * (1 - levels) * (1 / size + 1 / reference_size))


def worst_error(fit, reference, weights=None, reference_size=None):
    """The largest error over all quantities. Each array of `reference` is shaped (sample, ...)."""
    if reference_size is None:
        reference_size = weights.sum() ** 2 / np.square(weights).sum()
        assert reference_size > 500, "the reference itself is too noisy to tell anything"
    posterior, summary, worst = fit.to_datatree()["posterior"], fit.summary(), 0
    for name, values in reference.items():
        sizes = summary.loc[summary["parameter"] == name, "ess_bulk"]
        draws = posterior[name]
        if "term" in draws.dims and name != "mu" and draws[0, 0].size > len(sizes):  # Fixed terms, which come last.
            varying = len(sizes) * draws.shape[-1] // draws[0, 0].size
            draws, values = draws[..., :varying], values[..., :varying]
        draws, values = draws.to_numpy().reshape(-1, len(sizes)), values.reshape(len(values), -1)
        for own, size, known in zip(draws.T, sizes, values.T, strict=True):
            worst = max(worst, np.abs(quantile_errors(own, size, known, weights, reference_size)).max())
    return worst
