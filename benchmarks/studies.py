"""Simulated resource-selection studies of any size, as a CSV and a GeoTIFF."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dmove.demo import LEFT, TOP, Study, smooth_field
from dmove.inference.arrays import softmax

CELL = 30.0


@dataclass(frozen=True)
class Design:
    animals: int
    fixes: int
    side: int  # Of each animal's square domain, in cells.
    terms: int
    landscape: int  # The raster's side.

    def write(self, folder: Path, seed=0):
        """Returns the arguments of `dmove fit`. Each animal's domain is a polygon in domains.gpkg."""
        import pyogrio.raw
        import shapely

        rng, size = np.random.default_rng(seed), (self.landscape, self.landscape)
        layers = {f"x{n + 1}": smooth_field(size, 3 + 2 * n, rng).astype("float32") for n in range(self.terms)}
        mu = np.resize([0.6, -0.4, 0.2], self.terms)
        corners = rng.integers(self.landscape - self.side + 1, size=(self.animals, 2))
        tracks = []
        for number, (top, left) in enumerate(corners):
            window = np.s_[top : top + self.side, left : left + self.side]
            intensity = sum(b * layer[window] for b, layer in zip(rng.normal(mu, 0.3), layers.values(), strict=True))
            row, column = np.divmod(rng.choice(self.side**2, self.fixes, p=softmax(intensity.ravel())), self.side)
            place = {"x": LEFT + CELL * (left + column + 0.5), "y": TOP - CELL * (top + row + 0.5)}
            tracks.append(pd.DataFrame({"animal": f"A{number:04}", **place}))
        Study("", pd.concat(tracks), layers, CELL, [], {}, {}).write(folder)
        west, north = LEFT + CELL * corners[:, 1], TOP - CELL * corners[:, 0]
        boxes = shapely.to_wkb(shapely.box(west, north - CELL * self.side, west + CELL * self.side, north))
        ids = np.array([each["animal"].iloc[0] for each in tracks], dtype=object)
        pyogrio.raw.write(folder / "domains.gpkg", boxes, [ids], ["animal"], geometry_type="Polygon", crs="EPSG:32613")
        return ["rsf", folder / "tracks.csv", "--domain", folder / "domains.gpkg", "--formula", " + ".join(layers)]


FIELD = Design(animals=40, fixes=500, side=316, terms=4, landscape=1000)
LARGE = Design(animals=100, fixes=1000, side=2000, terms=6, landscape=4000)


def many(animals):
    return Design(animals=animals, fixes=100, side=50, terms=2, landscape=1000)
