"""Simulated studies, written as a user would have them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from affine import Affine

from .inference.arrays import softmax

CRS = "EPSG:32613"
LEFT, TOP = 300_000.0, 4_200_000.0
MARK = "dmove demo"


@dataclass(frozen=True)
class Study:
    description: str
    tracks: pd.DataFrame
    layers: dict[str, np.ndarray]
    cell_size: float
    options: list[str]  # Of `dmove fit`, after its files.
    mu: dict[str, float]
    sigma: dict[str, float]

    def write(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        rows, columns = next(iter(self.layers.values())).shape
        place = {"crs": CRS, "transform": Affine(self.cell_size, 0, LEFT, 0, -self.cell_size, TOP)}
        size = {"height": rows, "width": columns, "count": len(self.layers), "dtype": "float32"}
        with rasterio.open(folder / "habitat.tif", "w", driver="GTiff", **place, **size) as raster:
            raster.write(np.array(list(self.layers.values()), dtype="float32"))
            raster.descriptions = tuple(self.layers)
            raster.update_tags(TIFFTAG_SOFTWARE=MARK)
        (folder / "tracks.csv").write_text(self.csv, newline="\n")

    def foreign_files(self, folder: Path) -> list[Path]:
        """Files in `folder` that `write` would replace with something else."""
        tracks, habitat = folder / "tracks.csv", folder / "habitat.tif"
        foreign = (
            [tracks] if tracks.exists() and (not tracks.is_file() or tracks.read_bytes() != self.csv.encode()) else []
        )
        return foreign + (
            [habitat]
            if habitat.exists() and (not habitat.is_file() or MARK.encode() not in habitat.read_bytes())
            else []
        )

    @property
    def csv(self) -> str:
        return str(self.tracks.to_csv(index=False, lineterminator="\n"))


def smooth_field(shape: tuple[int, int], reach: float, rng: np.random.Generator) -> np.ndarray:
    """White noise blurred over `reach` cells, with mean 0 and SD 1."""
    frequency = np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2
    field = np.fft.irfft2(
        np.fft.rfft2(rng.standard_normal(shape)) * np.exp(-2 * (np.pi * reach) ** 2 * frequency), shape
    )
    return ((field - field.mean()) / field.std()).astype("float32").astype(float)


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
