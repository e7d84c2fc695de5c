"""The units' likelihoods, laid out in the flat arrays that the joint route's kernel reads."""

import itertools
from collections.abc import Sequence

import numpy as np

from dmove.inference.arrays import Bools, Floats, Ints, group_columns
from dmove.inference.likelihood import Component

from . import joint_kernel as kernel


def pack(units: Sequence[Sequence[Component]]) -> kernel.Nodes:
    parts = [part for own in units for part in own]
    likelihoods = [part.likelihood for part in parts]
    two_valued = np.all([_is_two_valued(likelihood.nodes) for likelihood in likelihoods], axis=0)
    group_sizes, patterns, values, log_weight = [], [], [], []
    for likelihood in likelihoods:
        for start in range(0, len(likelihood.log_weight), likelihood.rows):
            stratum = slice(start, start + likelihood.rows)
            nodes = likelihood.nodes[:, stratum]
            order, starts = group_columns(nodes[two_valued])
            patterns.append(nodes[:, order[starts]].T * two_valued)
            values.append(nodes[~two_valued][:, order])
            log_weight.append(likelihood.log_weight[stratum][order])
            group_sizes.append(np.diff(starts, append=len(order)))
    first_stratum = _offsets([len(likelihood.used_counts) for likelihood in likelihoods])
    distinct = [_distinct(np.vstack(patterns[first:last])) for first, last in itertools.pairwise(first_stratum)]
    first_pattern = _offsets([len(own) for own, _ in distinct])
    return kernel.Nodes(
        first_part=_offsets([len(own) for own in units]),
        first_stratum=first_stratum,
        first_group=_offsets([len(sizes) for sizes in group_sizes]),
        first_node=_offsets(np.concatenate(group_sizes)),
        first_pattern=first_pattern,
        pattern=np.concatenate([first_pattern[part] + which for part, (_, which) in enumerate(distinct)]),
        patterns=np.ascontiguousarray(np.vstack([own for own, _ in distinct])),
        involves=np.array([[*each.any(axis=0), True] for each in patterns]),
        continuous=np.flatnonzero(~two_valued),
        values=np.ascontiguousarray(np.hstack(values)),
        log_weight=np.concatenate(log_weight),
        used_count=np.concatenate([likelihood.used_counts for likelihood in likelihoods]).astype(float),
        used_sum=np.array([likelihood.used_sum for likelihood in likelihoods]),
        log_evidence=np.array([part.log_evidence for part in parts]),
        poisson=likelihoods[0].poisson,
    )


def scratch_for(nodes: kernel.Nodes, population_size: int) -> kernel.Scratch:
    units, terms = len(nodes.first_part) - 1, nodes.patterns.shape[1]
    most_strata = np.diff(nodes.first_stratum).max()
    return kernel.Scratch(
        offset=np.zeros((units, terms)),
        noise=np.zeros((units, terms)),
        beta=np.zeros((units, terms)),
        log_mass=np.zeros(len(nodes.pattern)),
        log_likelihood=np.zeros(units),
        unchanged=np.zeros(units),
        intensity=np.zeros(np.diff(nodes.first_node[nodes.first_group[nodes.first_stratum]]).max()),
        effect=np.zeros(len(nodes.patterns)),
        bounds=np.zeros(most_strata + 1, dtype=np.int64),
        used_count=np.zeros(most_strata),
        log_total=np.zeros(most_strata),
        matrix=np.zeros((population_size, population_size)),
        vectors=np.zeros((3, population_size)),
    )


def _distinct(rows: Floats) -> tuple[Floats, Ints]:
    """The different rows, and which of them each row is."""
    order, starts = group_columns(rows.T)
    which = np.empty(len(rows), dtype=np.int64)
    which[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
    return rows[order[starts]], which


def _offsets(sizes: Sequence[int] | Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def _is_two_valued(nodes: Floats) -> Bools:
    return ((nodes == nodes.min(axis=1, keepdims=True)) | (nodes == nodes.max(axis=1, keepdims=True))).all(axis=1)
