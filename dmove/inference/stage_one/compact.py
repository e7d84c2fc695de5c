"""Replace an animal's available rows, however many, by a few weighted nodes with the same likelihood."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmove.inference.arrays import Bools, Floats, softmax
from dmove.inference.likelihood import Likelihood, Rows, log_mass
from dmove.inference.posterior import Mode, Posterior, WorkingPrior

from . import smc
from .calibrate import calibrated_shares
from .reservoir import EvenGroup, Group, ProbedGroup, scan

PILOT_NODES = 2048
# With many rows, a larger first sample costs little beside the pass over them, and often saves a pass.
ROWS_PER_PILOT_NODE = 100
FEWEST_NODES, MOST_NODES = 256, 16384
FEWEST_IN_GROUP = 16
PROBES = 12
MOST_PASSES = 8
# Aims for the SD of the log-likelihood's error over the posterior, and over one twice as wide. An error with SD e
# moves a posterior mean by at most about e posterior SDs.
AIM_NEAR, AIM_WIDE = 0.015, 0.15


@dataclass(frozen=True)
class Design:
    """What a model makes of one animal.

    `available` yields the same blocks of rows on every call. `used` is called only after one whole pass over them,
    and gives one row per use, with the weight that the row has among the available ones.
    """

    terms: tuple[str, ...]
    indicator: Bools  # Terms that are only ever 0 or 1. With `poisson` the first is the intercept.
    used: Callable[[], Rows]
    available: Callable[[], Iterable[Rows]]
    poisson: bool = False

    @cached_property
    def used_rows(self) -> Rows:
        return self.used()


@dataclass(frozen=True)
class Pilot:
    """A first pass over the available rows, which samples them by their weight alone."""

    groups: list[EvenGroup]
    rows: Rows  # The sample, weighted to stand for all.
    mean: Floats
    sd: Floats  # Exactly zero for a constant term.
    log_total: float
    capacity: int

    @property
    def seen(self) -> int:
        return sum(group.seen for group in self.groups)


class Compacted(NamedTuple):
    likelihood: Likelihood
    error: float  # The SD of its error over the posterior, measured against every row.
    mode: Mode  # Of the posterior under this likelihood.


def take_pilot(design: Design, rng: np.random.Generator, expected_rows: int = 0) -> Pilot:
    capacity = min(max(PILOT_NODES, expected_rows // ROWS_PER_PILOT_NODE), MOST_NODES)
    groups = scan(design.available(), design.indicator, EvenGroup, capacity, rng)
    totals = np.array([group.total for group in groups])
    means = np.hstack([_whole_rows(design, group, group.mean[:, None]) for group in groups])
    share = totals / totals.sum()
    mean = means[:, 0] + (means - means[:, :1]) @ share
    variance = np.square(means - mean[:, None]) @ share
    variance[~design.indicator] += share @ np.array([group.variance for group in groups])
    heads = [group.head(max(FEWEST_IN_GROUP, capacity // len(groups))) for group in groups]
    values = [_whole_rows(design, group, each) for group, (each, _) in zip(groups, heads, strict=True)]
    rows = Rows(np.hstack(values), np.exp(np.concatenate([log_weight for _, log_weight in heads])))
    return Pilot(groups, rows, mean, np.sqrt(variance), float(np.log(totals.sum())), capacity)


def compact(
    design: Design, pilot: Pilot, prior: WorkingPrior, rng: np.random.Generator, mode: Floats | None = None
) -> Compacted:
    """Give the posterior's `mode` if it is known, which saves a pass over the rows."""

    def mode_under(likelihood: Likelihood) -> Mode:
        return Posterior(likelihood, prior).mode(prior.mean if mode is None else mode)

    if design.indicator.all():
        patterns = np.array([group.pattern for group in pilot.groups]).reshape(len(pilot.groups), -1).T
        exact = _likelihood(design, [patterns], [np.log([group.total for group in pilot.groups])])
        return Compacted(exact, 0.0, mode_under(exact))
    rough = _pilot_likelihood(design, pilot)
    if pilot.seen <= FEWEST_NODES and len(pilot.rows.weight) == pilot.seen:
        return Compacted(rough, 0.0, mode_under(rough))
    groups: Sequence[Group] = pilot.groups
    capacity = pilot.capacity
    if mode is not None:
        groups = probed = _probed(design, groups, mode[None], np.empty((0, len(mode))), capacity, rng)
        rough = _calibrated(design, probed, mode, FEWEST_NODES)
    for _ in range(MOST_PASSES):
        mode, root = mode_under(rough)
        guides, checks = probes_around(Posterior(rough, prior), mode, root, rng)
        groups = probed = _probed(design, groups, guides, checks, capacity, rng)
        rough, error, good = _fewest_nodes(design, probed, mode, checks, capacity)
        # Keeping many rows slows every pass, so it is done only once fewer have failed.
        if not good and capacity < MOST_NODES:
            capacity = MOST_NODES
            continue
        # The error was measured around the old mode, so it counts only if the new nodes leave the mode near there.
        refined, new_mode = Posterior(rough, prior), mode_under(rough)
        if refined(new_mode.point[None])[0] - refined(mode[None])[0] <= 1 + len(mode):
            return Compacted(rough, error, new_mode)
    return Compacted(rough, float("inf"), mode_under(rough))


def wide_draws(posterior: Posterior, mode: Floats, root: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Draws from the posterior to the power 1/4. That is twice as wide, but unlike a widened normal it stays out of the
    regions that the data rule out.
    """
    return smc.sample(lambda b: posterior(b) / 4, smc.StudentT(mode, 2 * root), size, rng).draws


def probes_around(posterior: Posterior, mode: Floats, root: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Two sets of coefficients at which to evaluate the likelihood.

    The guides decide which rows become nodes. The checks measure the error: the first half lie in the posterior, and
    the second in one twice as wide.
    """
    wide = wide_draws(posterior, mode, root, max(64, 12 * len(mode)), rng)
    guides = np.vstack([mode, mode / 2, np.zeros_like(mode), wide[: PROBES // 2]])
    return guides, np.vstack([(mode + wide[PROBES : 2 * PROBES]) / 2, wide[2 * PROBES : 3 * PROBES]])


def _probed(
    design: Design, earlier: Sequence[Group], guides: Floats, checks: Floats, capacity: int, rng: np.random.Generator
) -> list[ProbedGroup]:
    """Another pass over every row. The `earlier` pass gives a guess of each group's mass at the guides."""
    probes, uses = np.vstack([guides, checks])[:, ~design.indicator], len(design.used_rows.weight)
    guesses = {
        group.pattern.tobytes(): log_mass(probes[: len(guides)], *group.head(PILOT_NODES))[:, 0] for group in earlier
    }

    def new_group(pattern: Floats) -> ProbedGroup:
        return ProbedGroup(pattern, probes, guesses[pattern.tobytes()], uses)

    return scan(design.available(), design.indicator, new_group, capacity, rng)


def _fewest_nodes(
    design: Design, groups: list[ProbedGroup], mode: Floats, checks: Floats, most: int
) -> tuple[Likelihood, float, bool]:
    """Double the nodes until the error meets its aims."""
    patterns = np.array([group.pattern for group in groups])
    masses = np.array([group.log_mass for group in groups])
    exact = np.logaddexp.reduce(masses[:, -len(checks) :] + patterns @ checks[:, design.indicator].T, axis=0)
    size = FEWEST_NODES
    while True:
        likelihood = _calibrated(design, groups, mode, size)
        error, good = judge(likelihood(checks) - likelihood.given_log_mass(checks, exact[None]))
        if good or size >= most:
            return likelihood, error, good
        size = min(2 * size, most)


def judge(errors: Floats) -> tuple[float, bool]:
    """The root mean square error at the near checks, and whether both aims are met.

    The errors need no centring, since the nodes are exact at the mode.
    """
    near, wide = np.sqrt(np.square(np.clip(errors, -1e9, 1e9)).reshape(2, -1).mean(axis=1))
    return float(near), bool(near <= AIM_NEAR and wide <= AIM_WIDE)


def _calibrated(design: Design, groups: list[ProbedGroup], mode: Floats, size: int) -> Likelihood:
    """About `size` nodes that match each group's exact mass and moments at its first probe, the mode."""
    allotment = softmax(np.array([group.log_mass[0] + group.pattern @ mode[design.indicator] for group in groups]) / 2)
    nodes, log_weights = [], []
    for group, share in zip(groups, allotment, strict=True):
        values, log_weight = group.head(max(FEWEST_IN_GROUP, int(size * share)))
        if len(log_weight) < group.seen:
            tilt = group.probes[0] @ values
            shares = calibrated_shares(values, log_weight + tilt, group.mean, group.covariance)
            log_weight = shares + group.log_mass[0] - tilt
        nodes.append(_whole_rows(design, group, values))
        log_weights.append(log_weight)
    return _likelihood(design, nodes, log_weights)


def _pilot_likelihood(design: Design, pilot: Pilot) -> Likelihood:
    rows = pilot.rows
    likelihood = _likelihood(design, [rows.values], [np.log(rows.weight)])
    if len(rows.weight) == pilot.seen:
        return likelihood
    # A random sample can miss the few rows that the animal prefers, and the mode would then be infinite. So some used
    # rows are added.
    some = slice(None, None, 1 + len(design.used_rows.weight) // 512)
    return replace(
        likelihood,
        nodes=np.hstack([likelihood.nodes, design.used_rows.values[:, some]]),
        log_weight=np.concatenate([likelihood.log_weight, np.log(design.used_rows.weight[some])]),
    )


def _likelihood(design: Design, nodes: list[Floats], log_weights: list[Floats]) -> Likelihood:
    used = design.used_rows.values
    return Likelihood(used.sum(axis=1), (used.shape[1],), np.hstack(nodes), np.concatenate(log_weights), design.poisson)


def _whole_rows(design: Design, group: Group, values: Floats) -> Floats:
    rows = np.empty((len(design.terms), values.shape[1]))
    rows[design.indicator], rows[~design.indicator] = group.pattern[:, None], values
    return rows
