"""Cross-validation with more animals than folds, so that some are left out together."""

import numpy as np
import pytest
from helpers import LIMIT, draws_of, quantile_errors

import dmove
from dmove.common.notices import notes_sent_to
from dmove.inference.diagnostics import diagnose
from dmove.inference.stage_two.again import CHAINS
from dmove.results import folds
from dmove.runs.finished import FinishedRun

# Of 31 animals in 30 folds, the first and the last are left out together.
OUTLIER = "A00"
TYPICAL = "A30"


def population(run, animal, predictive, rng):
    """Return, in place of a score, the draws of mu and sigma from which the animal is predicted, as chains by draws."""
    return {
        "mu": predictive.means[0, :, 0].reshape(CHAINS, -1),
        "sigma": np.abs(predictive.own[:, 0, 0]).reshape(CHAINS, -1),
    }


def worst_error(draws, reference):
    """Return the largest difference between the quantiles of two sets of chains, in Monte Carlo errors."""
    errors = []
    for name, chains in draws.items():
        size = diagnose(chains)[0]
        reference_size = diagnose(reference[name])[0]
        errors.append(quantile_errors(chains, size, reference[name], reference_size=reference_size))
    return np.abs(errors).max()


@pytest.fixture(scope="module")
def fitted(client):
    rng = np.random.default_rng(0)
    estimates = [-9.0, *rng.normal(0, 1, folds.MAX_FOLDS - 1), 0.3]
    draws = {}
    for number, estimate in enumerate(estimates):
        draws[f"A{number:02}"] = dmove.Draws(rng.normal(estimate, 0.3, 4000), "flat")
    return dmove.pool(draws, client=client)


def test_animals_left_out_together_are_predicted_from_the_rest(fitted, client, monkeypatch):
    run = FinishedRun.open(fitted.address)
    notes = []
    with notes_sent_to(notes.append):
        (grouped,) = folds.leave_each_out([run], population, client, None)
    assert [note.code for note in notes] == ["grouped-folds"]
    assert list(grouped) == run.animal_ids

    monkeypatch.setattr(folds, "MAX_FOLDS", len(run.animal_ids))
    (alone,) = folds.leave_each_out([run], population, client, None)
    for animal in set(run.animal_ids) - {OUTLIER, TYPICAL}:
        assert np.array_equal(grouped[animal].score["mu"], alone[animal].score["mu"])

    # To lose a typical animal as well changes nothing that can be seen, and to lose the outlier as well does.
    assert worst_error(grouped[OUTLIER].score, alone[OUTLIER].score) < LIMIT
    assert worst_error(grouped[TYPICAL].score, alone[TYPICAL].score) > LIMIT

    without_both = dmove.pool(fitted, exclude=[OUTLIER, TYPICAL], client=client)
    reference = {name: draws_of(without_both, name)[..., 0] for name in ("mu", "sigma")}
    for animal in (OUTLIER, TYPICAL):
        assert worst_error(grouped[animal].score, reference) < LIMIT


@pytest.mark.parametrize("count", [3, 30, 31, 100])
def test_every_animal_is_in_one_fold_and_folds_are_even(count):
    animals = [f"A{number:03}" for number in range(count)]
    held_out = folds._folds(animals)
    sizes = [len(fold) for fold in held_out]
    assert sorted(np.concatenate(held_out)) == animals
    assert len(sizes) == min(count, folds.MAX_FOLDS)
    assert max(sizes) - min(sizes) <= 1
