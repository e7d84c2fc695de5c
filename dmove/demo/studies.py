"""Simulated studies, written as a user would have them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from scipy.ndimage import distance_transform_edt

from dmove.inference.arrays import softmax
from dmove.models.ctds.terms import DIRECTIONS
from dmove.tracks.location_errors import NOMINAL_SD

CRS = "EPSG:32613"
# This is the corner of every simulated landscape, in metres.
LEFT = 300_000.0
TOP = 4_200_000.0
# This tag tells the demo's rasters from a user's.
RASTER_TAG = "dmove demo"


class InputFile(NamedTuple):
    """A file as `dmove fit` takes it, such as `--raster elev=dem.tif`. A raster without a `layer` holds all layers."""

    option: str
    layer: str
    file: str


@dataclass(frozen=True)
class DemoStudy:
    """A simulated study, with the true population means `mu` and SDs `sigma` of its terms."""

    description: str
    tracks: pd.DataFrame
    layers: dict[str, np.ndarray]
    cell_size: float
    options: list[str]  # These follow the files in `dmove fit`.
    mu: dict[str, float]
    sigma: dict[str, float]
    inputs: tuple[InputFile, ...] = (InputFile("--raster", "", "habitat.tif"),)
    other_texts: dict[str, str] = field(default_factory=dict)  # By the file's name.

    def write(self, folder: Path) -> None:
        """Write the study's files."""
        folder.mkdir(parents=True, exist_ok=True)
        for name, layers in self._rasters.items():
            self._write_raster(folder / name, layers)
        for name, text in self._texts.items():
            (folder / name).write_text(text, newline="\n")

    def _write_raster(self, path: Path, layers: dict[str, np.ndarray]) -> None:
        bands = np.array(list(layers.values()))
        if bands.dtype != np.uint8:
            bands = bands.astype("float32")
        count, height, width = bands.shape
        transform = Affine(self.cell_size, 0, LEFT, 0, -self.cell_size, TOP)
        with rasterio.open(
            path,
            "w",
            driver="GTiff",
            dtype=bands.dtype,
            crs=CRS,
            transform=transform,
            count=count,
            height=height,
            width=width,
        ) as raster:
            raster.write(bands)
            raster.descriptions = tuple(layers)
            raster.update_tags(TIFFTAG_SOFTWARE=RASTER_TAG)

    def foreign_files(self, folder: Path) -> list[Path]:
        """Return the files in `folder` that `write` would replace with something else."""
        texts = self._texts

        def is_ours(path: Path) -> bool:
            if not path.is_file():
                return False
            if path.name in texts:
                return path.read_bytes() == texts[path.name].encode()
            return RASTER_TAG.encode() in path.read_bytes()

        paths = [folder / name for name in (*texts, *self._rasters)]
        return [path for path in paths if path.exists() and not is_ours(path)]

    def arguments(self, folder: Path) -> list[str]:
        """Return the arguments of `dmove fit` that follow the model's name."""
        files = [str(folder / "tracks.csv")]
        for option, layer, name in self.inputs:
            path = folder / name
            files += [option, f"{layer}={path}" if layer else str(path)]
        return [*files, *self.options, "--out", str(folder / "run.zarr")]

    @property
    def _rasters(self) -> dict[str, dict[str, np.ndarray]]:
        """The layers of each raster file, by the file's name."""
        rasters = {}
        for option, layer, name in self.inputs:
            if option == "--raster":
                rasters[name] = {layer: self.layers[layer]} if layer else self.layers
        return rasters

    @property
    def _texts(self) -> dict[str, str]:
        tracks = self.tracks.to_csv(index=False, lineterminator="\n")
        return {"tracks.csv": tracks, **self.other_texts}


def smooth_field(shape: tuple[int, int], blur_sd: float, rng: np.random.Generator) -> np.ndarray:
    """Return white noise, blurred by a Gaussian with an SD of `blur_sd` cells, and scaled to mean 0 and SD 1."""
    squared_frequency = np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2
    gain = np.exp(-2 * (np.pi * blur_sd) ** 2 * squared_frequency)
    noise = rng.standard_normal(shape)
    blurred = np.fft.irfft2(np.fft.rfft2(noise) * gain, shape)
    standardised = (blurred - blurred.mean()) / blurred.std()
    # A raster holds 32 bits, and the animals must respond to exactly what it holds.
    return standardised.astype("float32").astype(float)


def selection_study(seed: int) -> DemoStudy:
    """Return a study of resource selection with the design of the simulation in Hooten et al. (2016)."""
    rng = np.random.default_rng(seed)
    side = 100
    cell_size = 100.0
    mu = 1.0
    sigma = 0.5
    habitat = smooth_field((side, side), 4, rng)
    animals = []
    for number, beta in enumerate(rng.normal(mu, sigma, 20), 1):
        fix_count = rng.poisson(30)
        cells = rng.choice(side**2, fix_count, p=softmax(beta * habitat.ravel()))
        within_cell = rng.uniform(0.01, 0.99, (2, fix_count))
        row, column = np.divmod(cells, side) + within_cell
        fixes = {"animal": f"A{number:02}", "x": LEFT + cell_size * column, "y": TOP - cell_size * row}
        animals.append(pd.DataFrame(fixes))
    return DemoStudy(
        description="A simulated study: 20 animals with about 30 fixes each select one covariate.",
        tracks=pd.concat(animals).round(1),
        layers={"habitat": habitat},
        cell_size=cell_size,
        options=["--formula", "habitat", "--domain", "raster"],
        mu={"habitat": mu},
        sigma={"habitat": sigma},
    )


def movement_study(seed: int) -> DemoStudy:
    """Return a made-up CTDS study of the size of the lynx data in Hooten et al. (2016)."""
    rng = np.random.default_rng(seed)
    side = 160
    cell_size = 4000.0
    hours = 365 * 24
    elevation = 2800 + 400 * smooth_field((side, side), 4, rng)
    is_open = smooth_field((side, side), 4, rng) < 0.3
    to_forest = cell_size * distance_transform_edt(is_open)
    names = ["Intercept", "I((elev - 2800)/1000)", "I(dforest/20000)"]
    terms = np.array([np.ones_like(elevation), (elevation - 2800) / 1000, to_forest / 20_000])
    mu = np.array([-4.7, -0.5, 0.5])
    sigma = np.array([0.2, 0.2, 0.15])
    animals = []
    for number in range(1, 19):
        beta = rng.normal(mu, sigma)
        rate = np.exp(np.tensordot(beta, terms, 1))
        arrivals, cells = _walk(rate, hours, rng)
        fix_hours = np.sort(rng.choice(hours * 60, 1500, replace=False)) / 60
        fix_cells = cells[np.searchsorted(arrivals, fix_hours, "right") - 1]
        row, column = fix_cells.T + rng.random((2, len(fix_hours)))
        classes = rng.choice(list("3210AB"), len(fix_hours), p=[0.25, 0.25, 0.2, 0.05, 0.15, 0.1])
        east_error, north_error = _argos_errors(classes, rng)
        times = np.datetime64("2020-01-01T00:00") + np.round(60 * fix_hours).astype("timedelta64[m]")
        fixes = {
            "animal": f"L{number:02}",
            "time": times.astype("datetime64[s]"),
            "lc": classes,
            "x": LEFT + cell_size * column + east_error,
            "y": TOP - cell_size * row + north_error,
        }
        animals.append(pd.DataFrame(fixes))
    return DemoStudy(
        description="A simulated study, not real lynx: 18 animals with a year of Argos fixes, and about 450 moves "
        "each.",
        tracks=pd.concat(animals).round({"x": 0, "y": 0}),
        layers={"elev": elevation, "dforest": to_forest},
        cell_size=cell_size,
        options=["--formula", " + ".join(names[1:])],
        mu=dict(zip(names, mu, strict=True)),
        sigma=dict(zip(names, sigma, strict=True)),
    )


def _walk(rate: np.ndarray, hours: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the times of arrival in each cell of a CTDS walk, and those cells. `rate` is per hour and direction."""
    side = len(rate)
    arrivals = [0.0]
    cells = [rng.integers(side // 4, 3 * side // 4, 2)]
    while arrivals[-1] < hours:
        neighbours = cells[-1] + DIRECTIONS
        is_on_grid = ((neighbours >= 0) & (neighbours < side)).all(axis=1)
        neighbours = neighbours[is_on_grid]
        leaving_rate = len(neighbours) * rate[*cells[-1]]
        arrivals.append(arrivals[-1] + rng.exponential(1 / leaving_rate))
        cells.append(neighbours[rng.integers(len(neighbours))])
    return np.array(arrivals), np.array(cells)


def _argos_errors(classes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return errors to the east and north: t with 3 degrees of freedom, and a correlation of 0.6 or -0.6 (an X)."""
    first, second = rng.standard_normal((2, len(classes)))
    sign = rng.choice([-1, 1], len(classes))
    normal = np.array([first, (0.6 * first + 0.8 * second) * sign])
    scale = np.array([NOMINAL_SD[argos_class] for argos_class in classes]).T
    return normal * scale / np.sqrt(rng.chisquare(3, len(classes)) / 3)
