"""Stage two alone: on an earlier run's animals, or on draws from other samplers."""

import functools
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from distributed import Client

from dmove.common.errors import InputError, listing, require_known, template_of
from dmove.common.notices import announce, collecting_warnings, note, warn
from dmove.common.text import as_names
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
from .running import AnimalTable, as_prior, open_and_warn, run_for_python, table_traits, with_changes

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
    opened = _open_source(source)
    base = starting_options(opened)
    if isinstance(prior, str):
        # A prior's name says nothing of the form of the covariance, or of standardising, so those stay.
        prior = replace(as_prior(prior), covariance=base.prior.covariance, standardize=base.prior.standardize)
    sampling = with_changes(base.sampling, chains=chains, draws=draws, route=stage_two, max_sweeps=max_sweeps)
    pooling = with_changes(base, prior=prior, sampling=sampling, by=by, seed=seed, nest=nest)
    if fixed is not None:
        pooling = replace(pooling, fixed=as_names(fixed))
    execution = Execution(out or "", client, overwrite=overwrite)
    return run_for_python(execution, functools.partial(pool_source, opened, pooling, animals, exclude))


def _open_source(source: storage.Address | Fit | Mapping[str, Draws]) -> Source:
    if isinstance(source, Mapping):
        return source
    if isinstance(source, Fit):
        return FinishedRun.open(source.address)
    if isinstance(source, str | os.PathLike):
        return FinishedRun.open(source)
    raise InputError(
        f"Cannot pool a {type(source).__name__}. Give a run, or a mapping from ids to dmove.Draws.", code="not-a-run"
    )


def starting_options(source: Source) -> Pooling:
    """Return the options of stage two that hold unless others are given: a run's own, or else the defaults."""
    return source.plan.pooling if isinstance(source, FinishedRun) else Pooling()


def pool_source(
    source: Source, pooling: Pooling, animals: AnimalTable, exclude: str | Iterable[str], execution: Execution
) -> FinishedRun | None:
    """Store the source's stage ones in a new run and pool them. Return that run, or None if it is detached."""
    if pooling.split != starting_options(source).split:
        raise InputError(
            "Each period has a stage one of its own, so pooling cannot change --split. Give it to `dmove fit`. For "
            "draws that are already by period, name each one's animal in --animals, and give that column to --nest.",
            code="split-needs-fit",
        )
    excluded = sorted(as_names(exclude))
    with collecting_warnings() as warnings:
        if isinstance(source, FinishedRun):
            plan, jobs = _plan_from_run(source, pooling, excluded)
        else:
            plan, jobs = _plan_from_draws(source, pooling, excluded)
        animal_of_unit = {unit: plan.animal_of(unit) for unit in jobs}
        plan = replace(plan, traits=plan.traits | table_traits(animals, animal_of_unit))
        check_members(plan, list(jobs))
    if pooling.sampling.route == "joint" and not plan.reader.has_likelihoods:
        raise InputError(
            "`--stage-two joint` needs likelihoods, and draws from other samplers have none. Leave it out.",
            code="joint-needs-likelihoods",
        )
    plan = replace(plan, inputs=_with_excluded(plan.inputs, excluded), warnings=list(dict.fromkeys(warnings)))

    first_run = source.address if isinstance(source, FinishedRun) else None
    with attempting(execution, plan, first_run) as attempt:
        if plan.grid:
            # A run may be pooled again in its own store, and then its grid stays inside.
            plan = replace(plan, grid=plan.grid.removeprefix(f"{attempt.store}/"))
        attempt.carry_out(plan, jobs, grid=None)
    return open_and_warn(execution)


def _with_excluded(inputs: Inputs, excluded: list[str]) -> Inputs:
    """Return the record of the inputs with more animals among those that were left out."""
    all_excluded = sorted({*inputs.track_options.exclude, *excluded})
    return replace(inputs, track_options=replace(inputs.track_options, exclude=all_excluded))


def _remaining_units(animal_of_unit: Mapping[str, str], excluded: list[str]) -> list[str]:
    """Return the units that are not excluded, by their own id or by their animal's."""
    require_known(excluded, {*animal_of_unit, *animal_of_unit.values()})
    units = [unit for unit, animal in animal_of_unit.items() if unit not in excluded and animal not in excluded]
    if not units:
        raise InputError("There is no animal to pool. Give at least one.", code="no-animal-left")
    return units


@dataclass(frozen=True)
class _CopyJob:
    """A job that brings an animal over from another run, so that the new one stands alone."""

    address: str
    details: type[Details]

    def fingerprint(self) -> str:
        """Return the key that the animal has in the first run."""
        return self.address.rsplit("/", 1)[-1]

    def fit(self, grid: Any, size: int, rng: np.random.Generator) -> AnimalFit:
        """Return the stored stage one, with all its arrays."""
        try:
            return read_animal(self.address, self.details, extras=None)
        except storage.DamagedStoreError as error:
            raise InputError(
                f"It is damaged in the first run: {template_of(error)}. Run that one's command again.",
                code="run-damaged",
            ) from error


def _plan_from_run(run: FinishedRun, pooling: Pooling, excluded: list[str]) -> tuple[Plan, Mapping[str, Job]]:
    first = run.plan
    animal_of_unit = {unit: first.animal_of(unit) for unit in run.unit_ids}
    units = _remaining_units(animal_of_unit, excluded)
    for notice in first.warnings:
        announce(notice)
    plan = Plan(
        first.reader,
        first.model,
        pooling,
        replace(first.inputs, run=storage.redacted(run.address)),
        animals={unit: first.animals[unit] for unit in units},
        grid=storage.redacted(run.grid_address) if run.grid_address else None,
        choices=first.choices,
        periods=first.periods,
        traits=first.traits,
        dropped=first.dropped,
        refused=dict(run.left_out),
        begun_in_format=first.begun_in_format,
    )
    details = first.reader.record_types().details
    jobs = {unit: _CopyJob(run.animal_address(unit), details) for unit in units}
    return plan, jobs


@dataclass(frozen=True)
class _DrawsJob:
    """A job whose stage one is given, as draws from another sampler."""

    animal_fit: AnimalFit

    def fingerprint(self) -> str:
        """Return a fingerprint of the draws and their working prior."""
        stage_one = self.animal_fit.stage_one
        auxiliary = stage_one.auxiliary
        return storage.digest(
            stage_one.terms, stage_one.draws, stage_one.log_prior, stage_one.r_hat, list(auxiliary), *auxiliary.values()
        )

    def fit(self, grid: Any, size: int, rng: np.random.Generator) -> AnimalFit:
        """Return the given stage one."""
        return self.animal_fit


def _plan_from_draws(
    source: Mapping[str, Draws], pooling: Pooling, excluded: list[str]
) -> tuple[Plan, Mapping[str, Job]]:
    draws_of_animal = {str(animal): draws for animal, draws in source.items()}
    if len(draws_of_animal) < len(source) or "" in draws_of_animal:
        raise InputError("Each animal needs an id of its own, and none may be empty.", code="bad-animal-ids")
    animal_of_unit = {animal: animal for animal in sorted(draws_of_animal)}
    jobs = {}
    for animal in _remaining_units(animal_of_unit, excluded):
        try:
            jobs[animal] = _DrawsJob(as_animal_fit(draws_of_animal[animal]))
        except InputError as error:
            raise InputError(f"Animal {animal}: {template_of(error)}", code=error.notice.code) from error
    _check_terms({animal: job.animal_fit.stage_one.terms for animal, job in jobs.items()})

    keys = {}
    records = []
    for animal, job in jobs.items():
        fingerprint = job.fingerprint()
        keys[animal] = storage.digest(animal, fingerprint)[:KEY_LENGTH]
        for name in source_names(draws_of_animal[animal]) or [""]:  # Draws in memory have no name.
            address = storage.redacted(storage.absolute(name)) if name else None
            records.append(DrawsRecord(animal, address, fingerprint))
    return Plan(DrawsReader, Settings(), pooling, Inputs(draws=records), keys), jobs


def _check_terms(terms_of_animal: dict[str, tuple[str, ...]]) -> None:
    """Raise if the animals share no term, and warn of each term that some of them lack."""
    animals_with_term: dict[str, list[str]] = {}
    for animal, terms in terms_of_animal.items():
        for term in dict.fromkeys(terms):
            animals_with_term.setdefault(term, []).append(animal)
    all_terms = list(animals_with_term)
    any_is_shared = any(len(animals) > 1 for animals in animals_with_term.values())
    if len(terms_of_animal) > 1 and not any_is_shared:
        raise InputError(
            f"No two animals share a term ({listing(all_terms)}). Give the terms the same names in all.",
            code="no-shared-terms",
        )
    note(
        f"Pooling {listing(all_terms, 30)} over {len(terms_of_animal)} animals. The prior applies to them as they are, "
        "unstandardised.",
        code="pooling-draws",
    )
    for term in all_terms:
        lacking = [animal for animal, terms in terms_of_animal.items() if term not in terms]
        if lacking:
            warn(
                f"The draws of {listing(lacking)} have no {term}. They are taken to say nothing of it.",
                code="draws-lack-term",
            )
