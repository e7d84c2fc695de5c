"""Simulated studies, as a CSV and a GeoTIFF."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import distance_transform_edt

from dmove.demo.studies import LEFT, TOP, DemoStudy, smooth_field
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
        DemoStudy("", pd.concat(tracks), layers, CELL, [], {}, {}).write(folder)
        west, north = LEFT + CELL * corners[:, 1], TOP - CELL * corners[:, 0]
        boxes = shapely.to_wkb(shapely.box(west, north - CELL * self.side, west + CELL * self.side, north))
        ids = np.array([each["animal"].iloc[0] for each in tracks], dtype=object)
        pyogrio.raw.write(folder / "domains.gpkg", boxes, [ids], ["animal"], geometry_type="Polygon", crs="EPSG:32613")
        return ["rsf", folder / "tracks.csv", "--domain", folder / "domains.gpkg", "--formula", " + ".join(layers)]


FIELD = Design(animals=40, fixes=500, side=316, terms=4, landscape=1000)
LARGE = Design(animals=100, fixes=1000, side=2000, terms=6, landscape=4000)


def many(animals):
    return Design(animals=animals, fixes=100, side=50, terms=2, landscape=1000)


@dataclass(frozen=True)
class Herd:
    """GPS tracks in home ranges, on land cover with some rare classes, elevation and the distance to roads."""

    animals: int
    fixes: tuple[int, ...]  # Each animal has one of these numbers.
    odds: tuple[float, ...]  # Of each class being the cover of a cell.
    liking: tuple[float, ...]  # The population's mean for each class.
    formula: str = "C(cover) + elev + log(road + 30)"

    def write(self, folder: Path, seed=1):
        """Returns the arguments of `dmove fit ssf`."""
        rng, size = np.random.default_rng(seed), (900, 900)
        fields = [smooth_field(size, 5, rng) + smooth_field(size, 60, rng) + each for each in self.odds]
        cover = np.argmax(fields, axis=0)
        elev = 1500 + 300 * smooth_field(size, 50, rng) + 30 * smooth_field(size, 4, rng)
        road = CELL * distance_transform_edt(smooth_field(size, 25, rng) < 1.3)
        tracks = []
        for number in range(self.animals):
            liking = rng.normal(self.liking, 0.35)[cover] + rng.normal(0.3, 0.2) * (elev - 1500) / 300
            liking += rng.normal(0.2, 0.05) * np.log(road + 30)
            places = [rng.uniform(200, 700, 2)]  # The first is the middle of the home range.
            for _ in range(rng.choice(self.fixes)):
                length, bearing = rng.gamma(1.2, 5, (60, 1)), rng.uniform(0, 2 * np.pi, 60)
                ends = (places[-1] + length * np.column_stack([np.cos(bearing), np.sin(bearing)])).clip(1, size[0] - 2)
                pull = liking[*ends.astype(int).T] - np.square(ends - places[0]).sum(axis=1) / (2 * 45**2)
                places.append(ends[np.argmax(pull + rng.gumbel(size=60))])
            row, column = np.transpose(places[1:])
            time = pd.date_range("2021-01-01", periods=len(row), freq="2h")
            tracks.append(
                pd.DataFrame({"animal": f"D{number}", "time": time, "x": LEFT + CELL * column, "y": TOP - CELL * row})
            )
        DemoStudy("", pd.concat(tracks), {"cover": cover + 1, "elev": elev, "road": road}, CELL, [], {}, {}).write(
            folder
        )
        return [folder / "tracks.csv", "--raster", folder / "habitat.tif", "--formula", self.formula]


LIKING = (0, 0.5, -0.5, 0.3, -1, 0.8, -2, 0, -4, 0.5)
# Its classes cover from 32% down to 0.1% of the land.
HERD = Herd(40, (60, 300, 900, 2000), (1.5, 1.2, 0.8, 0.4, 0, -0.3, -0.7, -1, -1.5, -2), LIKING)
MANY_CLASSES = Herd(7, (2000, 3000, 5000), tuple(np.linspace(1.5, -1, 30)), 3 * LIKING)
SPARSE = Herd(10, (20, 40, 60), tuple(np.linspace(1, -0.5, 13)), (*LIKING, 0, 0.5, -0.5))
