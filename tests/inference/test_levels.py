"""Periods, groups and fixed terms against the exact posterior of a small hierarchy."""

import exact
import numpy as np
import pandas as pd
import pytest
from helpers import LIMIT, fixes_at, worst_error, write_raster
from scipy import special

import dmove

ROWS = np.array([[-1.0, 0.2, 1.5, 0.4, -0.6, 0.9], [0, 0, 1, 1, 0, 1]])
# The animals of one herd are not next to each other.
ANIMAL, HERD = np.array([0, 0, 1, 2, 2, 3]), np.array([0, 1, 0, 1])
CELLS = [[2, 5, 2, 3], [2, 1, 5], [0, 4, 1], [5, 3, 1], [2, 2, 0], [4, 0, 0, 3]]
SNOW = np.array([0.0, 2, 1, -1, 1.5, 0.5])
SIZE = 400_000
HALF_T, WISHART = ({"sigma_scale": 0.5}, {"half_t": 0.5}), ({"wishart_scale": 0.2}, {"wishart": 0.2})


def fitted(fit, tmp_path, prior, **options):
    tracks = pd.concat(
        fixes_at(f"A{animal}", [0] * len(cells), cells).assign(trip=trip, herd=f"H{HERD[animal]}", snow=SNOW[trip])
        for trip, (animal, cells) in enumerate(zip(ANIMAL, CELLS, strict=True))
    )
    raster = write_raster(tmp_path / "habitat.tif", {"elev": ROWS[:1], "wood": ROWS[1:]})
    model = dmove.RSF("elev + wood", domain="raster", dependence="none")
    return fit(tracks, raster, model, prior=dmove.Prior(mu_sd=1, standardize=False, **prior), **options)


def error(result, is_split, has_herds, **model):
    animal, herd = ANIMAL if is_split else np.arange(4), HERD if has_herds else None
    draws = exact.nested_prior(SIZE, animal, herd, 2, np.random.default_rng(0), **model)
    of_trips = draws["beta_period"] if is_split else draws["beta"][:, ANIMAL]
    log_share = special.log_softmax(of_trips @ ROWS, axis=2)
    total = sum(log_share[:, trip, cells].sum(axis=1) for trip, cells in enumerate(CELLS))
    return worst_error(result, draws, exact.weights(total))


@pytest.mark.parametrize("route", ["resample", "joint"])
def test_animals_in_groups(fit, tmp_path, route):
    result = fitted(fit, tmp_path, HALF_T[0], nest="herd", stage_two=route)
    assert result.route == route
    assert error(result, False, True, half_t=0.5) < LIMIT < error(result, False, True, half_t=0.25)


def test_a_fixed_term_has_one_value_and_one_row(fit, tmp_path):
    result = fitted(fit, tmp_path, HALF_T[0], fixed="wood")
    assert list(result.summary().query("term == 'wood'")["parameter"]) == ["mu"]
    assert (
        error(result, False, False, half_t=0.5, varying=1) < LIMIT < error(result, False, False, half_t=0.25, varying=1)
    )
