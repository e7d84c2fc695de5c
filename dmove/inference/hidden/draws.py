"""Stage one for an animal whose path is hidden."""

from dataclasses import replace

import numpy as np

from dmove.inference.arrays import Floats
from dmove.inference.posterior import Mode, Posterior, WorkingPrior
from dmove.inference.stage_one.animal import StageOne, assemble, fit_part
from dmove.inference.stage_one.stand_in import GROSS, stand_in

from .settling import Settled, Walk

VAGUE = 0.5  # A term's posterior SD, in the focus's SDs, from which the two priors give different posteriors.
MOST_FAR_ERROR = 0.1


def fit_hidden(walk: Walk, settled: Settled, size: int, rng: np.random.Generator) -> StageOne:
    chain, moments, prior = settled.chain, settled.moments, settled.working_prior
    informed = moments.informed(True)
    own = np.eye(len(informed))[informed]

    def exact(draws: Floats) -> tuple[Floats, Floats]:
        logs, gradients = chain.with_gradients(draws @ own)
        return logs, gradients[:, informed]

    # The error is measured with wider corridors, so it also holds what the corridors left out.
    corridors = chain.corridors.widened(walk.landscape.neighbours).joined(walk.hours >= 0)
    density = walk.densities(corridors, settled.errors.centred).under(settled.errors)
    wider = walk.chain(corridors, density, chain.top_rate)
    same_term = np.array(chain.ways.terms)[informed, None] == np.array(wider.ways.terms)

    focus, diffuse = (
        WorkingPrior(each.mean[informed], each.root[np.ix_(informed, informed)]) for each in (settled.focus, prior)
    )
    root: Floats = np.linalg.qr(settled.mode.root[informed].T).R.T
    mode = Mode(settled.mode.point[informed], root)
    found = stand_in(exact, lambda draws: wider(draws @ same_term), focus, diffuse, mode, rng)

    likelihood = found.likelihood.with_terms(own.T)
    part = fit_part(likelihood, prior, Posterior(likelihood, prior).mode(found.mode.point @ own), size, rng)
    one = assemble(chain.ways.terms, moments, prior, [part], found.error)
    draws = one.draws[:, informed]
    unbounded, is_vague = found.walls.are_reached(draws), focus.scores(draws).std(axis=0) > VAGUE
    if found.far_error > MOST_FAR_ERROR:
        # Pooling draws vague terms in from where the stand-in is rough, unless all animals have this flag.
        unbounded |= is_vague
    error = found.error if found.far_error < 2 * GROSS else max(found.error, found.far_error)
    return replace(one, likelihood_error=error, unbounded=unbounded @ own > 0)
