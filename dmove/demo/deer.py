"""The tutorial's study: deer in a valley with a road, whose choices change with the season and at night."""

import json

import numpy as np
import pandas as pd
import shapely
from pyproj import Transformer
from scipy.ndimage import sobel

from dmove.tracks.clock import NIGHT, Clock

from .studies import CRS, LEFT, TOP, DemoStudy, InputFile, smooth_field

SIDE = 320  # cells
CELL = 50.0  # metres
WIDTH = SIDE * CELL
ANIMALS = 10
FAILED_SHARE = 0.03  # of the fixes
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


def deer_study(seed: int) -> DemoStudy:
    """Return a study of step selection. The tracks and the landscape are made up."""
    rng = np.random.default_rng(seed)
    to_degrees = Transformer.from_crs(CRS, "EPSG:4326", always_xy=True)
    road, planned_road = _roads()
    layers = _landscape(road, rng)

    mu, sigma = np.transpose(list(TRUTH.values()))
    beta = rng.normal(mu, sigma, (ANIMALS, len(mu)))
    coefficients = dict(zip(TRUTH, beta.T[..., None], strict=True))

    times = pd.date_range(**SCHEDULE).to_numpy().astype("datetime64[s]")
    middle = np.array(to_degrees.transform(LEFT + WIDTH / 2, TOP - WIDTH / 2))[:, None]
    clock = Clock(SEASONS).read(["tod", "season"], times.astype(float), *middle)
    is_night = clock["tod"] == NIGHT
    is_summer = clock["season"] == "summer"

    on_road = shapely.line_interpolate_point(road, road.length * np.linspace(0.3, 0.7, ANIMALS))
    starts = shapely.get_coordinates(on_road) + rng.normal(0, 600, (ANIMALS, 2))
    positions = _walk(starts @ [1, 1j], layers, coefficients, is_night, is_summer, rng)
    lon, lat = to_degrees.transform(positions.real, positions.imag)
    return DemoStudy(
        description=f"A simulated study, not real deer: {ANIMALS} animals with a GPS fix every 4 hours, from March to "
        "June.",
        tracks=_collar_export(times, lon, lat, rng),
        layers=layers,
        cell_size=CELL,
        options=["--seasons", SEASONS, "--formula", FORMULA],
        mu=dict(zip(TRUTH, mu, strict=True)),
        sigma=dict(zip(TRUTH, sigma, strict=True)),
        inputs=(
            InputFile("--raster", "cover", "landcover.tif"),
            InputFile("--legend", "cover", "legend.csv"),
            InputFile("--raster", "elev", "dem.tif"),
            InputFile("--distance", "road", "roads.geojson"),
        ),
        other_texts={
            "legend.csv": "value,name\n" + "".join(f"{value},{name}\n" for value, name in LEGEND.items()),
            "roads.geojson": _geojson({"valley road": road}, to_degrees),
            "roads_planned.geojson": _geojson({"valley road": road, "planned road": planned_road}, to_degrees),
        },
    )


def _roads() -> tuple[shapely.LineString, shapely.LineString]:
    """Return a road that winds from west to east, and a planned one that leaves it for the north."""
    along = np.linspace(0, 1, 41)
    road_x = LEFT + WIDTH * along
    road_y = TOP - WIDTH / 2 + 900 * np.sin(2 * np.pi * along)
    planned_x = LEFT + WIDTH / 2 + 700 * np.sin(5 * along)
    planned_y = TOP - WIDTH / 2 * (1 - along)
    return shapely.LineString(np.c_[road_x, road_y]), shapely.LineString(np.c_[planned_x, planned_y])


def _landscape(road: shapely.LineString, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return the layers of a valley that rises on both sides of the road."""
    shape = (SIDE, SIDE)
    offsets = CELL * (np.arange(SIDE) + 0.5)
    centres = shapely.points(*np.meshgrid(LEFT + offsets, TOP - offsets))
    to_road = shapely.distance(centres, road)

    valley = 500 * np.tanh(np.hypot(to_road, 500) / 4000)
    hills = 70 * smooth_field(shape, 14, rng)
    knolls = 25 * smooth_field(shape, 4, rng)
    elevation = (1900 + valley + hills + knolls).astype("float32")

    patches = np.argmax([smooth_field(shape, 3, rng) for _ in LEGEND], axis=0)
    cover = np.array(list(LEGEND), "uint8")[patches]

    # Horn's slope weights the neighbours as Sobel's filter does. The outermost cells have none.
    rise = np.hypot(sobel(elevation, 0), sobel(elevation, 1))[1:-1, 1:-1] / (8 * CELL)
    slope = np.pad(np.degrees(np.arctan(rise)), 1, constant_values=np.nan)
    return {"cover": cover, "elev": elevation, "slope": slope, "road": to_road}


def _walk(
    starts: np.ndarray,
    layers: dict[str, np.ndarray],
    beta: dict[str, np.ndarray],
    is_night: np.ndarray,
    is_summer: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return each animal's position at each time, as x + iy. Habitat and the clock are those at a step's end.

    Candidate steps come from the movement kernel: gamma lengths and von Mises turns. One is taken with a probability
    in proportion to exp(x'beta), by adding Gumbel noise to each x'beta and taking the largest.
    """
    positions = [starts]
    heading = rng.uniform(0, 2 * np.pi, len(starts))
    animals = np.arange(len(starts))
    size = (len(starts), CANDIDATES)
    for night, summer in zip(is_night[1:], is_summer[1:], strict=True):
        gamma_shape = 1 + beta["log_step"] + night * beta["log_step:tod[night]"]
        metres = 1000 * rng.gamma(gamma_shape, -1 / beta["step"], size)
        turns = rng.vonmises(np.pi * (beta["cos_turn"] < 0), np.abs(beta["cos_turn"]), size)
        ends = positions[-1][:, None] + metres * np.exp(1j * (heading[:, None] + turns))
        log_selection = _log_selection(ends, layers, beta, night, summer)
        taken = np.nanargmax(log_selection + rng.gumbel(size=size), axis=1)
        positions.append(ends[animals, taken])
        heading = heading + turns[animals, taken]
    return np.transpose(positions)


def _log_selection(
    ends: np.ndarray, layers: dict[str, np.ndarray], beta: dict[str, np.ndarray], night: bool, summer: bool
) -> np.ndarray:
    """Return x'beta over the habitat terms of `FORMULA`, at points given as x + iy."""
    from_corner = np.array([TOP - ends.imag, ends.real - LEFT])
    row, column = (from_corner // CELL).astype(int).clip(0, SIDE - 1)
    habitat = {name: layer[row, column] for name, layer in layers.items()}
    elevation_slope = beta["I(elev/100)"] + summer * beta["I(elev/100):season[summer]"]
    total = elevation_slope * habitat["elev"] / 100
    total += beta["slope(elev)"] * habitat["slope"] + beta["exp(-road/300)"] * np.exp(-habitat["road"] / 300)
    for value, name in LEGEND.items():
        if name != "forest":
            contrast = beta[f"cover[{name}]"] + night * beta[f"cover[{name}]:tod[night]"]
            total += (habitat["cover"] == value) * contrast
    return total


def _collar_export(times: np.ndarray, lon: np.ndarray, lat: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Return the fixes as a collar would: it takes up to a minute to find its position, and sometimes fails."""
    has_failed = rng.random(lon.shape) < FAILED_SHARE
    delay = rng.integers(60, size=lon.shape).astype("timedelta64[s]")
    animal_ids = [f"D{number + 1:02}" for number in range(ANIMALS)]
    return pd.DataFrame(
        {
            "Animal ID": np.repeat(animal_ids, len(times)),
            "Date Time [GMT]": (times + delay).ravel(),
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
