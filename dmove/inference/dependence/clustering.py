"""How much one animal's estimates vary beyond what independent fixes would give.

The score of term k is the sum over places of r(c) x_k(c), where the residual r is the animal's uses less their fitted
expectation. If the layers could as well have lain elsewhere, its variance is the sum over frequencies of the layers'
spectrum times the residuals' power (Clifford, Richardson and Hemon 1989). That is computed on a coarse lattice. What
is finer than the lattice is nearly independent from block to block, so its variance is the sum of the blocks' squared
scores. The same is done for uses that are simulated from the fitted model, and the ratio is the inflation.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmove.inference.arrays import Bools, Floats, Ints, softmax
from dmove.inference.posterior import Posterior
from dmove.inference.stage_one.animal import Clustering, StageOne
from dmove.inference.stage_one.one_sided import one_sided_directions

from . import waves
from .lattice import Lattice

SIMULATIONS = 16


@dataclass(frozen=True)
class Points:
    """An animal's available rows with their places. A term's value is its `habitat` times its modifier.

    A term that has no habitat in it, such as a step's length, has a `habitat` of zero.
    """

    places: Floats  # The row and the column on the grid, by points. A cell's centre is at a half.
    values: Floats  # terms by points
    habitat: Floats  # terms by points: the part of each term that is a function of the place
    modifiers: Floats  # The distinct other parts, such as the time of day or a step's length, by points.
    modifier_of: Ints  # by term
    log_weight: Floats  # strata by their points; -inf for a point that is only there to be used
    used: Ints  # The points that were used, the same number in each stratum.
    # If some terms have a layer that changes: which those are, and by stratum the number of its spell of time.
    dated: Bools | None = None
    spell: Ints | None = None

    def modified(self, habitat: Floats) -> Floats:
        return habitat if (self.modifiers == 1).all() else habitat * self.modifiers[self.modifier_of]

    def expected_uses(self, b: Floats) -> Floats:
        shares = softmax((b @ self.values).reshape(self.log_weight.shape) + self.log_weight)
        return shares.ravel() * (len(self.used) / len(self.log_weight))

    def simulated_uses(self, mass: Floats, rng: np.random.Generator) -> Ints:
        """Sets of independent uses, as many in each stratum as there really were."""
        each = len(self.used) // len(self.log_weight)
        marks = np.sort(np.arange(len(self.used)) // each + rng.random((SIMULATIONS, len(self.used)))) * each
        return np.searchsorted(np.cumsum(mass), marks).clip(max=len(mass) - 1)

    def centred(self, values: Floats, mass: Floats) -> Floats:
        """Less their mean under `mass` in each stratum."""
        by_stratum, mass = values.reshape(len(values), *self.log_weight.shape), mass.reshape(self.log_weight.shape)
        return (by_stratum - (np.vecdot(by_stratum, mass) / mass.sum(axis=1))[..., None]).reshape(values.shape)


def measure_clustering(
    one: StageOne, points_at: Callable[[Floats], Points], keys: Sequence[object], rng: np.random.Generator
) -> Clustering:
    """`points_at` gives points that represent what is available under some coefficients, in the terms of `one`.

    A term's key is the same in every animal that has it.
    """
    if not one.terms:  # The animal met no class but the base.
        square, by_term = np.zeros((0, 0)), np.zeros((2, 0))
        return Clustering(np.zeros(0), square, square, by_term, by_term, by_term, np.zeros((0, 2 * waves.WAVES)))
    assert one.working_prior is not None and one.moments is not None
    likelihood = one.components[0].likelihood
    mode = Posterior(likelihood, one.working_prior).mode(one.components[0].centre).point
    # A class that was never used has no fitted mass, which would hide how it is laid out. So it is left unselected.
    b = mode.copy()
    for direction in one_sided_directions(one):
        b -= direction * (b * direction)[direction != 0].min()
    points = points_at(b)
    mass = points.expected_uses(b)
    centred = points.centred(points.values, mass)
    weighted = centred * mass
    to_errors = _inverse(weighted @ centred.T + np.diag(np.diag(one.working_prior.root) ** 2))  # From scores.
    used = np.vstack([points.used, points.simulated_uses(mass, rng)])
    refits = centred.take(used, axis=1).sum(axis=2).T @ to_errors

    # A step's residual is the small difference between its end and where that was expected, which the edges between
    # nodes would swamp. So with many strata, points are shared smoothly between nodes.
    lattice = Lattice.over(points.places, mass, points.used, smooth=len(points.log_weight) > 1)
    (density,), sums = np.split(lattice.summed(np.vstack([mass, (points.habitat - points.habitat[:, :1]) * mass])), [1])
    fields = lattice.filled_means(sums, density)
    fields -= (sums.sum(axis=(1, 2)) / density.sum())[:, None, None]
    residuals = _residual_maps(points, lattice, used, mass, weighted, refits)
    coarse, coarse_scores = _coarse_part(keys, points, lattice, fields, density, residuals)
    rest = centred - points.centred(points.modified(lattice.interpolated(fields)), mass)
    fine, fine_scores = _fine_part(lattice.clusters(), rest, used, mass)
    if points.dated is not None and points.spell is not None:
        spell = np.repeat(points.spell, points.log_weight.shape[1])
        fine = _with_spells(fine, lattice.clusters(), rest * points.dated[:, None], spell, used, mass)

    of_scores = np.concatenate([coarse, fine[:, None]], axis=1)
    of_errors = to_errors @ of_scores @ to_errors
    variances = np.stack([each.diagonal(axis1=2, axis2=3) for each in (of_errors, of_scores)], axis=2)
    # What is left of a term that is constant over the points is rounding.
    variances[..., (one.moments.available_sd == 0) | (np.ptp(points.values, axis=1) == 0)] = 0
    errors = to_errors @ (coarse_scores + fine_scores).reshape(len(b), -1).view(float)
    if likelihood.poisson:  # The intercept makes up for the slopes' errors, and is as inflated as they are together.
        errors[0] = -one.moments.mean[1:] @ errors[1:]
        variances[..., 0] = (variances[..., :1, 1:] / to_errors.diagonal()[1:]).sum(axis=-1)
    errors[~one.informed] = 0
    lengths = np.linalg.norm(errors, axis=1, keepdims=True)
    errors = (errors / np.where(lengths > 0, lengths, 1)).astype(np.float32)
    covariances = of_errors.sum(axis=1)
    return Clustering(mode, covariances[0], covariances[1:].mean(axis=0), *_ratios(variances), errors)


def _inverse(matrix: Floats) -> Floats:
    scale = np.outer(*[np.sqrt(matrix.diagonal())] * 2)
    return np.linalg.pinv(matrix / scale, hermitian=True) / scale


def _residual_maps(
    points: Points, lattice: Lattice, used: Ints, mass: Floats, weighted: Floats, refits: Floats
) -> Floats:
    """Uses less their expectation, as sets of uses by modifiers by the lattice.

    Fitting takes up the part of the residuals that looks like the terms. So the expectation of each set of uses is
    moved as if the model had been fitted to it, by the Newton step in `refits`.
    """
    maps = lattice.summed_at(points.modifiers, used)
    for place, modifier in enumerate(points.modifiers):
        expected = lattice.summed(np.vstack([mass, weighted]) * modifier)
        maps[:, place] -= expected[0] + np.tensordot(refits, expected[1:], 1)
    return maps


def _coarse_part(
    keys: Sequence[object], points: Points, lattice: Lattice, fields: Floats, mass: Floats, residuals: Floats
) -> tuple[Floats, np.ndarray]:
    """The scores' covariance as sets of uses by bands by terms by terms; and the real uses' scores, wave by wave."""
    bands = waves.bands_of(lattice)
    spectrum = waves.band_covariances(fields, mass, lattice, bands)
    amplitudes = waves.amplitudes(residuals.reshape(-1, *lattice.shape), lattice, bands)
    amplitudes = amplitudes.reshape(*residuals.shape[:2], *amplitudes.shape[1:]).swapaxes(1, 2)
    power = (amplitudes @ amplitudes.conj().mT).real / waves.WAVES_PER_BAND
    own = points.modifier_of
    # Layers with this spectrum and random phases.
    sd = np.sqrt(spectrum.diagonal(axis1=1, axis2=2))[..., None] + 1e-150
    spread, axes = np.linalg.eigh(spectrum / (sd * sd.mT))
    roots = sd * (axes * np.sqrt(spread.clip(0))[:, None]) @ axes.mT
    layers = roots @ np.stack([waves.random_phases(str(key))[bands] for key in keys], axis=1)
    scores = np.zeros((len(keys), waves.BANDS, waves.WAVES_PER_BAND), complex)
    scores[:, bands] = (layers * amplitudes[0][:, own]).swapaxes(0, 1) / math.sqrt(waves.WAVES_PER_BAND)
    return spectrum * power[:, :, own[:, None], own], scores


def _fine_part(clusters: Lattice, rest: Floats, used: Ints, mass: Floats) -> tuple[Floats, np.ndarray]:
    """The same for the `rest` of the terms, which the lattice does not show, without the axis of bands."""
    by_block = clusters.summed_at(rest, used) - clusters.summed(rest * mass)
    flat = by_block.reshape(len(used), len(rest), -1)
    # Waves that are weighted by their share of the frequencies' area are like noise that is new in each block.
    bands = waves.bands_of(clusters)
    area = np.square(waves.EDGES[bands])[:, None]
    scale = np.abs(flat[0]).max(axis=1)[:, None, None] + 1e-300
    scores = np.zeros((len(rest), waves.BANDS, waves.WAVES_PER_BAND), complex)
    scores[:, bands] = waves.amplitudes(by_block[0] / scale, clusters, bands) * scale * waves.random_phases("")[bands]
    scores[:, bands] *= np.sqrt(area / area.sum() / waves.WAVES_PER_BAND)
    return flat @ flat.mT, scores


def _with_spells(by_place: Floats, clusters: Lattice, rest: Floats, spell: Ints, used: Ints, mass: Floats) -> Floats:
    """How a layer departs from its mean over time is broad in space, and new in each spell.

    So its scores are clustered by spell as well as by block, less what that counts twice (Cameron, Gelbach and Miller
    2011): V = V(block) + V(spell) - V(block and spell).
    """
    size, count = math.prod(clusters.shape), int(spell.max()) + 1
    both = replace(clusters, shape=(count, size), nodes=clusters.nodes + size * spell)
    scores = both.summed_at(rest, used) - both.summed(rest * mass)
    by_spell, by_both = scores.sum(axis=-1), scores.reshape(*scores.shape[:2], -1)
    whole = by_place + by_spell @ by_spell.mT - by_both @ by_both.mT
    scale = np.sqrt(by_place.diagonal(axis1=1, axis2=2))[..., None] + 1e-150
    spread, axes = np.linalg.eigh(whole / (scale * scale.mT))
    return scale * ((axes * spread.clip(0)[:, None]) @ axes.mT) * scale.mT


def _ratios(parts: Floats) -> tuple[Floats, Floats, Floats]:
    """From the variance in each part of the spectrum, with sets of uses and then parts as the first axes."""
    real, simulated = parts[0], parts[1:]
    expected = simulated.mean(axis=0)
    known = expected.sum(axis=0) > 0
    total = np.where(known, expected.sum(axis=0), 1)
    inflation = np.where(known, real.sum(axis=0) / total, 1)
    chance = simulated.sum(axis=1).var(axis=0, ddof=1) / total**2 * (1 + 1 / SIMULATIONS)
    # Scaled part by part to the size of the real variance, the simulations vary as the real one would.
    rescaled = (simulated * real / np.where(expected > 0, expected, 1)).sum(axis=1)
    doubt = rescaled.var(axis=0, ddof=1) / np.maximum(rescaled.mean(axis=0), 1e-150) ** 2
    return inflation, chance, doubt
