"""The tutorial's study: deer in a valley with a road, whose choices change with the season and at night."""

import json

import numpy as np
import pandas as pd
import shapely
from pyproj import Transformer
from scipy.ndimage import sobel

from dmove.tracks.clock import NIGHT, Clock

from .studies import CRS, LEFT, TOP, Input, Study, smooth_field

SIDE, CELL = 320, 50.0
WIDTH = SIDE * CELL
ANIMALS, FAILED_SHARE = 10, 0.03
# Most fixes are in forest, by day and in winter, which makes those the base classes.
SCHEDULE = {"start": "2024-03-16", "end": "2024-06-05", "freq": "4h"}
SEASONS = "winter=11-01,summer=05-01"
LEGEND = {41: "forest", 42: "forest", 52: "shrub", 71: "meadow"}
FORMULA = "C(cover)*tod + I(elev/100)*season + slope(elev) + exp(-road/300) + log_step:tod"
# Each term's population mean, and its SD between animals.
TRUTH = {
    "cover[meadow]": (-1.2, 0.3),
    "cover[shrub]": (-0.4, 0.3),
    "cover[meadow]:tod[night]": (2.0, 0.4),
    "cover[shrub]:tod[night]": (0.6, 0.3),
    "I(elev/100)": (-0.6, 0.2),
    "I(elev/100):season[summer]": (0.9, 0.3),
    "slope(elev)": (-0.05, 0.02),
    "exp(-road/300)": (-1.5, 0.5),
    "step": (-10.0, 1.5),
    "log_step": (0.3, 0.15),
    "log_step:tod[night]": (0.7, 0.2),
    "cos_turn": (0.3, 0.15),
}
# Choosing among so many candidates weakens selection by about a thousandth.
CANDIDATES = 1000


def deer_study(seed: int) -> Study:
    """The tracks and the landscape are made up."""
    rng = np.random.default_rng(seed)
    to_degrees = Transformer.from_crs(CRS, "EPSG:4326", always_xy=True)
    road, planned = _roads()
    layers = _landscape(road, rng)
    mu, sigma = np.transpose(list(TRUTH.values()))
    coefficients = dict(zip(TRUTH, rng.normal(mu, sigma, (ANIMALS, len(mu))).T[..., None], strict=True))
    times = pd.date_range(**SCHEDULE).to_numpy().astype("datetime64[s]")
    middle = np.array(to_degrees.transform(LEFT + WIDTH / 2, TOP - WIDTH / 2))[:, None]
    clock = Clock(SEASONS).read(["tod", "season"], times.astype(float), *middle)
    on_road = shapely.line_interpolate_point(road, road.length * np.linspace(0.3, 0.7, ANIMALS))
    starts = shapely.get_coordinates(on_road) + rng.normal(0, 600, (ANIMALS, 2))
    places = _walk(starts @ [1, 1j], layers, coefficients, clock["tod"] == NIGHT, clock["season"] == "summer", rng)
    return Study(
        f"A simulated study, not real deer: {ANIMALS} animals with a GPS fix every 4 hours, from March to June.",
        _collar_export(times, *to_degrees.transform(places.real, places.imag), rng),
        layers,
        CELL,
        ["--seasons", SEASONS, "--formula", FORMULA],
        dict(zip(TRUTH, mu, strict=True)),
        dict(zip(TRUTH, sigma, strict=True)),
        (
            Input("--raster", "cover", "landcover.tif"),
            Input("--legend", "cover", "legend.csv"),
            Input("--raster", "elev", "dem.tif"),
            Input("--distance", "road", "roads.geojson"),
        ),
        {
            "legend.csv": "value,name\n" + "".join(f"{value},{name}\n" for value, name in LEGEND.items()),
            "roads.geojson": _geojson({"valley road": road}, to_degrees),
            "roads_planned.geojson": _geojson({"valley road": road, "planned road": planned}, to_degrees),
        },
    )


def _roads() -> tuple[shapely.LineString, shapely.LineString]:
    """One winds from west to east. The planned one leaves it for the north."""
    along = np.linspace(0, 1, 41)
    road = shapely.LineString(np.c_[LEFT + WIDTH * along, TOP - WIDTH / 2 + 900 * np.sin(2 * np.pi * along)])
    planned = shapely.LineString(np.c_[LEFT + WIDTH / 2 + 700 * np.sin(5 * along), TOP - WIDTH / 2 * (1 - along)])
    return road, planned


def _landscape(road: shapely.LineString, rng: np.random.Generator) -> dict[str, np.ndarray]:
    shape, centres = (SIDE, SIDE), CELL * (np.arange(SIDE) + 0.5)
    to_road = shapely.distance(shapely.points(*np.meshgrid(LEFT + centres, TOP - centres)), road)
    valley = 500 * np.tanh(np.hypot(to_road, 500) / 4000)
    elevation = (1900 + valley + 70 * smooth_field(shape, 14, rng) + 25 * smooth_field(shape, 4, rng)).astype("float32")
    patches = np.argmax([smooth_field(shape, 3, rng) for _ in LEGEND], axis=0)
    # Horn's slope weights the neighbours as Sobel's filter does. The outermost cells have none.
    rise = np.hypot(sobel(elevation, 0), sobel(elevation, 1))[1:-1, 1:-1] / (8 * CELL)
    slope = np.pad(np.degrees(np.arctan(rise)), 1, constant_values=np.nan)
    return {"cover": np.array(list(LEGEND), "uint8")[patches], "elev": elevation, "slope": slope, "road": to_road}


def _walk(
    starts: np.ndarray,
    layers: dict[str, np.ndarray],
    b: dict[str, np.ndarray],
    is_night: np.ndarray,
    is_summer: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each animal's place at each time, as x + iy. Habitat and the clock are those at a step's end.

    Candidates come from the movement kernel, and one is taken with a chance in proportion to exp(x'b).
    """
    places, heading = [starts], rng.uniform(0, 2 * np.pi, len(starts))
    size, animals = (len(starts), CANDIDATES), np.arange(len(starts))
    for night, summer in zip(is_night[1:], is_summer[1:], strict=True):
        metres = 1000 * rng.gamma(1 + b["log_step"] + night * b["log_step:tod[night]"], -1 / b["step"], size)
        turns = rng.vonmises(np.pi * (b["cos_turn"] < 0), np.abs(b["cos_turn"]), size)
        ends = places[-1][:, None] + metres * np.exp(1j * (heading[:, None] + turns))
        row, column = (np.array([TOP - ends.imag, ends.real - LEFT]) // CELL).astype(int).clip(0, SIDE - 1)
        cover, elev, slope, road = (layers[name][row, column] for name in ("cover", "elev", "slope", "road"))
        score = (b["I(elev/100)"] + summer * b["I(elev/100):season[summer]"]) * elev / 100
        score += b["slope(elev)"] * slope + b["exp(-road/300)"] * np.exp(-road / 300)
        for value, name in LEGEND.items():
            if name != "forest":
                score += (cover == value) * (b[f"cover[{name}]"] + night * b[f"cover[{name}]:tod[night]"])
        taken = np.nanargmax(score + rng.gumbel(size=size), axis=1)
        places.append(ends[animals, taken])
        heading = heading + turns[animals, taken]
    return np.transpose(places)


def _collar_export(times: np.ndarray, lon: np.ndarray, lat: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """A collar takes up to a minute to find its place, and sometimes fails."""
    has_failed = rng.random(lon.shape) < FAILED_SHARE
    return pd.DataFrame(
        {
            "Animal ID": np.repeat([f"D{number + 1:02}" for number in range(ANIMALS)], len(times)),
            "Date Time [GMT]": (times + rng.integers(60, size=lon.shape).astype("timedelta64[s]")).ravel(),
            "Latitude": np.where(has_failed, np.nan, lat).ravel().round(6),
            "Longitude": np.where(has_failed, np.nan, lon).ravel().round(6),
            "Fix Status": np.where(has_failed, "No fix", "3D").ravel(),
        }
    )


def _geojson(roads: dict[str, shapely.LineString], to_degrees: Transformer) -> str:
    features = []
    for name, line in roads.items():
        degrees = np.transpose(to_degrees.transform(*line.xy)).round(6).tolist()
        geometry = {"type": "LineString", "coordinates": degrees}
        features.append({"type": "Feature", "properties": {"name": name}, "geometry": geometry})
    return json.dumps({"type": "FeatureCollection", "features": features}) + "\n"
