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
from dmove.models.ctds.crossings import DIRECTIONS
from dmove.tracks.location_errors import NOMINAL_SD

CRS = "EPSG:32613"
LEFT, TOP = 300_000.0, 4_200_000.0
MARK = "dmove demo"


class Input(NamedTuple):
    """A file as `dmove fit` takes it, such as --raster elev=dem.tif. Without a layer, a raster of all the layers."""

    option: str
    layer: str
    file: str


@dataclass(frozen=True)
class Study:
    description: str
    tracks: pd.DataFrame
    layers: dict[str, np.ndarray]
    cell_size: float
    options: list[str]  # Of `dmove fit`, after its files.
    mu: dict[str, float]
    sigma: dict[str, float]
    inputs: tuple[Input, ...] = (Input("--raster", "", "habitat.tif"),)
    other_texts: dict[str, str] = field(default_factory=dict)  # By the file's name.

    def write(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for name, layers in self._rasters.items():
            bands = np.array(list(layers.values()))
            bands = bands if bands.dtype == np.uint8 else bands.astype("float32")
            place = {"crs": CRS, "transform": Affine(self.cell_size, 0, LEFT, 0, -self.cell_size, TOP)}
            size = dict(zip(("count", "height", "width"), bands.shape, strict=True))
            with rasterio.open(folder / name, "w", driver="GTiff", dtype=bands.dtype, **place, **size) as raster:
                raster.write(bands)
                raster.descriptions = tuple(layers)
                raster.update_tags(TIFFTAG_SOFTWARE=MARK)
        for name, text in self._texts.items():
            (folder / name).write_text(text, newline="\n")

    def foreign_files(self, folder: Path) -> list[Path]:
        """Files in `folder` that `write` would replace with something else."""
        texts = self._texts

        def is_ours(path: Path) -> bool:
            content = path.read_bytes()
            return content == texts[path.name].encode() if path.name in texts else MARK.encode() in content

        paths = [folder / name for name in (*texts, *self._rasters)]
        return [path for path in paths if path.exists() and not (path.is_file() and is_ours(path))]

    def arguments(self, folder: Path) -> list[str]:
        """Of `dmove fit`, after the model's name."""
        files = [str(folder / "tracks.csv")]
        for option, layer, name in self.inputs:
            files += [option, f"{layer}={folder / name}" if layer else str(folder / name)]
        return [*files, *self.options, "--out", str(folder / "run.zarr")]

    @property
    def _rasters(self) -> dict[str, dict[str, np.ndarray]]:
        return {
            name: {layer: self.layers[layer]} if layer else self.layers
            for option, layer, name in self.inputs
            if option == "--raster"
        }

    @property
    def _texts(self) -> dict[str, str]:
        return {"tracks.csv": self.tracks.to_csv(index=False, lineterminator="\n"), **self.other_texts}


def smooth_field(shape: tuple[int, int], reach: float, rng: np.random.Generator) -> np.ndarray:
    """White noise blurred over `reach` cells, with mean 0 and SD 1."""
    frequency = np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2
    values = np.fft.irfft2(
        np.fft.rfft2(rng.standard_normal(shape)) * np.exp(-2 * (np.pi * reach) ** 2 * frequency), shape
    )
    return ((values - values.mean()) / values.std()).astype("float32").astype(float)


def selection_study(seed: int) -> Study:
    """The design of the simulation in Hooten et al. (2016)."""
    rng, side, cell, mu, sigma = np.random.default_rng(seed), 100, 100.0, 1.0, 0.5
    habitat = smooth_field((side, side), 4, rng)
    animals = []
    for number, beta in enumerate(rng.normal(mu, sigma, 20), 1):
        cells = rng.choice(side**2, rng.poisson(30), p=softmax(beta * habitat.ravel()))
        row, column = np.divmod(cells, side) + rng.uniform(0.01, 0.99, (2, len(cells)))
        animals.append(pd.DataFrame({"animal": f"A{number:02}", "x": LEFT + cell * column, "y": TOP - cell * row}))
    return Study(
        "A simulated study: 20 animals with about 30 fixes each select one covariate.",
        pd.concat(animals).round(1),
        {"habitat": habitat},
        cell,
        ["--formula", "habitat", "--domain", "raster"],
        {"habitat": mu},
        {"habitat": sigma},
    )


def movement_study(seed: int) -> Study:
    """A study of the size of the lynx data in Hooten et al. (2016). The tracks and the landscape are made up."""
    rng, side, cell, hours = np.random.default_rng(seed), 160, 4000.0, 365 * 24
    elevation = 2800 + 400 * smooth_field((side, side), 4, rng)
    to_forest = cell * distance_transform_edt(smooth_field((side, side), 4, rng) < 0.3)
    terms = np.array([np.ones_like(elevation), (elevation - 2800) / 1000, to_forest / 20_000])
    names = ["Intercept", "I((elev - 2800)/1000)", "I(dforest/20000)"]
    mu, sigma = np.array([-4.7, -0.5, 0.5]), np.array([0.2, 0.2, 0.15])
    animals = []
    for number in range(1, 19):
        rate = np.exp(np.tensordot(rng.normal(mu, sigma), terms, 1))
        arrivals, cells = _walk(rate, hours, rng)
        time = np.sort(rng.choice(hours * 60, 1500, replace=False)) / 60
        row, column = cells[np.searchsorted(arrivals, time, "right") - 1].T + rng.random((2, len(time)))
        classes = rng.choice(list("3210AB"), len(time), p=[0.25, 0.25, 0.2, 0.05, 0.15, 0.1])
        east, north = _argos_errors(classes, rng)
        stamps = (np.datetime64("2020-01-01T00:00") + np.round(60 * time).astype("timedelta64[m]")).astype(
            "datetime64[s]"
        )
        position = {"x": LEFT + cell * column + east, "y": TOP - cell * row + north}
        animals.append(pd.DataFrame({"animal": f"L{number:02}", "time": stamps, "lc": classes, **position}))
    return Study(
        "A simulated study, not real lynx: 18 animals with a year of Argos fixes, and about 450 moves each.",
        pd.concat(animals).round({"x": 0, "y": 0}),
        {"elev": elevation, "dforest": to_forest},
        cell,
        ["--formula", " + ".join(names[1:])],
        dict(zip(names, mu, strict=True)),
        dict(zip(names, sigma, strict=True)),
    )


def _walk(rate: np.ndarray, hours: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The times of arrival in each cell of a CTDS walk, and those cells. `rate` is per hour and direction."""
    arrivals, cells = [0.0], [rng.integers(len(rate) // 4, 3 * len(rate) // 4, 2)]
    while arrivals[-1] < hours:
        neighbours = cells[-1] + DIRECTIONS
        neighbours = neighbours[((neighbours >= 0) & (neighbours < len(rate))).all(axis=1)]
        arrivals.append(arrivals[-1] + rng.exponential(1 / (len(neighbours) * rate[*cells[-1]])))
        cells.append(neighbours[rng.integers(len(neighbours))])
    return np.array(arrivals), np.array(cells)


def _argos_errors(classes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """East and north: t with 3 degrees of freedom, in an X."""
    first, second = rng.standard_normal((2, len(classes)))
    tilted = np.array([first, (0.6 * first + 0.8 * second) * rng.choice([-1, 1], len(classes))])
    return tilted * np.array([NOMINAL_SD[each] for each in classes]).T / np.sqrt(rng.chisquare(3, len(classes)) / 3)
