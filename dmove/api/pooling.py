"""Stage two alone: on an earlier run's animals, or on draws from other samplers."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from distributed import Client

from dmove.common.errors import InputError, listing, require_known, template_of
from dmove.common.notices import announce, collecting_warnings, note, warn
from dmove.inference.stage_two.prior import Prior
from dmove.models.foreign.draws import Draws, as_animal_fit, source_names
from dmove.models.foreign.reader import DrawsReader
from dmove.models.job import AnimalFit, Job
from dmove.models.record import Details, Settings
from dmove.runs.animal_group import read_animal
from dmove.runs.attempt import Execution, attempting
from dmove.runs.finished import FinishedRun
from dmove.runs.members import check_members
from dmove.runs.plan import DrawsRecord, Inputs, Plan, Pooling
from dmove.runs.store import KEY_LENGTH
from dmove.store import storage

from .result import Fit
from .running import AnimalTable, announced, as_prior, changed, listed, stored_somewhere, table_traits

Source = FinishedRun | Mapping[str, Draws]


def pool(
    source: storage.Address | Fit | Mapping[str, Draws],
    *,
    out: storage.Address | None = None,
    prior: Prior | str | None = None,
    by: str | None = None,
    nest: str | None = None,
    fixed: str | Iterable[str] | None = None,
    animals: AnimalTable = None,
    exclude: str | Iterable[str] = (),
    seed: int | None = None,
    draws: int | None = None,
    chains: int | None = None,
    stage_two: str | None = None,
    max_sweeps: int | None = None,
    client: Client | str | None = None,
    overwrite: bool = False,
) -> Fit:
    """Run stage two alone. No animal is fitted again, and no raster is read.

    Args:
        source: a run or its address, or a mapping from each animal's id to its `Draws` from any sampler.
        exclude: animals to leave out, or periods, as in "F01 (2021)".

    The other arguments are those of `fit`. For a run, whatever is left as None stays as it was in that run, and
    "" removes its `by`, `nest` or `fixed`.
    """
    opened = _opened(source)
    base = starting_options(opened)
    if isinstance(prior, str):
        prior = replace(as_prior(prior), covariance=base.prior.covariance, standardize=base.prior.standardize)
    sampling = changed(base.sampling, chains=chains, draws=draws, route=stage_two, max_sweeps=max_sweeps)
    pooling = changed(base, prior=prior, sampling=sampling, by=by, seed=seed, nest=nest)
    pooling = pooling if fixed is None else replace(pooling, fixed=listed(fixed))
    execution = Execution(out or "", client, overwrite=overwrite)
    return stored_somewhere(execution, lambda each: pool_source(opened, pooling, animals, exclude, each))


def _opened(source: storage.Address | Fit | Mapping[str, Draws]) -> Source:
    if isinstance(source, Mapping):
        return source
    if not isinstance(source, str | os.PathLike | Fit):
        raise InputError(f"Cannot pool a {type(source).__name__}. Give a run, or a mapping from ids to dmove.Draws.")
    return FinishedRun.open(source.address if isinstance(source, Fit) else source)


def starting_options(source: Source) -> Pooling:
    return source.plan.pooling if isinstance(source, FinishedRun) else Pooling()


@dataclass(frozen=True)
class _Copy:
    """Brings an animal over from another run, so that the new one stands alone."""

    address: str
    details: type[Details]

    def fingerprint(self) -> str:
        return self.address.rsplit("/", 1)[-1]

    def fit(self, grid: Any, size: int, rng: np.random.Generator) -> AnimalFit:
        try:
            return read_animal(self.address, self.details, extras=None)
        except storage.DamagedStoreError as error:
            raise InputError(
                f"It is damaged in the first run: {template_of(error)}. Run that one's command again."
            ) from error


@dataclass(frozen=True)
class _Given:
    given: AnimalFit

    def fingerprint(self) -> str:
        one = self.given.stage_one
        return storage.digest(
            one.terms, one.draws, one.log_prior, one.r_hat, list(one.auxiliary), *one.auxiliary.values()
        )

    def fit(self, grid: Any, size: int, rng: np.random.Generator) -> AnimalFit:
        return self.given


def pool_source(
    source: Source, pooling: Pooling, animals: AnimalTable, exclude: str | Iterable[str], execution: Execution
) -> FinishedRun | None:
    if pooling.split != starting_options(source).split:
        raise InputError(
            "Each period has a stage one of its own, so pooling cannot change --split. Give it to `dmove fit`. For "
            "draws that are already by period, name each one's animal in --animals, and give that column to --nest."
        )
    excluded = sorted(listed(exclude))
    with collecting_warnings() as warned:
        plan, jobs = (
            _from_run(source, pooling, excluded)
            if isinstance(source, FinishedRun)
            else _from_draws(source, pooling, excluded)
        )
        plan = replace(plan, traits=plan.traits | table_traits(animals, {unit: plan.animal_of(unit) for unit in jobs}))
        check_members(plan, list(jobs))
    if pooling.sampling.route == "joint" and not plan.reader.has_likelihoods:
        raise InputError("--stage-two joint needs likelihoods, and draws from other samplers have none. Leave it out.")
    options = plan.inputs.track_options
    inputs = replace(plan.inputs, track_options=replace(options, exclude=sorted({*options.exclude, *excluded})))
    plan = replace(plan, inputs=inputs, warnings=list(dict.fromkeys(warned)))
    with attempting(execution, plan, source.address if isinstance(source, FinishedRun) else None) as attempt:
        attempt.carry_out(replace(plan, grid=plan.grid and plan.grid.removeprefix(f"{attempt.store}/")), jobs, None)
    return announced(execution)


def _remaining(animal_of: Mapping[str, str], excluded: list[str]) -> list[str]:
    """Of the units."""
    require_known(excluded, {*animal_of, *animal_of.values()})
    if not (units := [unit for unit, animal in animal_of.items() if unit not in excluded and animal not in excluded]):
        raise InputError("There is no animal to pool. Give at least one.")
    return units


def _from_run(run: FinishedRun, pooling: Pooling, excluded: list[str]) -> tuple[Plan, Mapping[str, Job]]:
    first = run.plan
    animals = _remaining({unit: first.animal_of(unit) for unit in run.unit_ids}, excluded)
    for notice in first.warnings:
        announce(notice)
    plan = Plan(
        first.reader,
        first.model,
        pooling,
        replace(first.inputs, run=storage.shown(run.address)),
        animals={animal: first.animals[animal] for animal in animals},
        grid=run.grid_address and storage.shown(run.grid_address),
        choices=first.choices,
        periods=first.periods,
        traits=first.traits,
        dropped=first.dropped,
        refused=dict(run.left_out),
        begun_in_format=first.begun_in_format,
    )
    details = first.reader.record_types().details
    return plan, {animal: _Copy(run.animal_address(animal), details) for animal in animals}


def _from_draws(source: Mapping[str, Draws], pooling: Pooling, excluded: list[str]) -> tuple[Plan, Mapping[str, Job]]:
    by_id = {str(animal): draws for animal, draws in source.items()}
    if len(by_id) < len(source) or "" in by_id:
        raise InputError("Each animal needs an id of its own, and none may be empty.")
    jobs = {}
    for animal in _remaining({each: each for each in sorted(by_id)}, excluded):
        try:
            jobs[animal] = _Given(as_animal_fit(by_id[animal]))
        except InputError as error:
            raise InputError(f"Animal {animal}: {template_of(error)}") from error
    _check_terms({animal: job.given.stage_one.terms for animal, job in jobs.items()})
    keys = {animal: storage.digest(animal, job.fingerprint())[:KEY_LENGTH] for animal, job in jobs.items()}
    files = [
        DrawsRecord(animal, storage.shown(storage.absolute(name)) if name else None, job.fingerprint())
        for animal, job in jobs.items()
        for name in source_names(by_id[animal]) or [""]
    ]
    return Plan(DrawsReader, Settings(), pooling, Inputs(draws=files), keys), jobs


def _check_terms(terms: dict[str, tuple[str, ...]]) -> None:
    everything = list(dict.fromkeys(term for each in terms.values() for term in each))
    holders = {term: [animal for animal, own in terms.items() if term in own] for term in everything}
    if len(terms) > 1 and all(len(each) == 1 for each in holders.values()):
        raise InputError(f"No two animals share a term ({listing(everything)}). Give the terms the same names in all.")
    note(
        f"Pooling {listing(everything, 30)} over {len(terms)} animals. The prior applies to them as they are, "
        "unstandardised."
    )
    for term, own in holders.items():
        if lacking := [animal for animal in terms if animal not in own]:
            warn(f"The draws of {listing(lacking)} have no {term}. They are taken to say nothing of it.")
