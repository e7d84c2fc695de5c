"""Integrated step selection (Avgar et al. 2016).

A step of length l (km) and turn t has a density proportional to exp(x'b), where x holds l, log l and cos t beside
the habitat. Without habitat that is a gamma times a von Mises.
"""

import ast
from collections.abc import Collection, Iterator
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from .. import storage, units
from ..errors import InputError, listing
from ..inference.likelihood import Rows
from ..inference.strata import Strata, control_noise, find_peak, fit_strata
from ..inputs.grid import Grid
from ..inputs.tables import as_numbers, as_text, is_missing
from ..inputs.tracks import Tracks, seconds_of
from ..notices import note, warn
from . import checks, expressions
from .expressions import Scope
from .formula import Choices, Column, Formula, require_finite
from .model import AnimalFit, Job, Model, Preparation, layer_ranges
from .steps import Controls, regular_triples, usual_interval

MOVEMENT = ("step", "log_step", "cos_turn")
FEWEST_STEPS = 3
FIRST_ROWS, MOST_ROWS = 64, 1024  # For each step, with the step taken.
AIMED_NOISE = 0.15  # In posterior SDs; it adds 1% to an interval's true width.
BLOCK_ROWS = 1 << 15
CACHE_BYTES = 1 << 28
VALIDATION_STEPS, VALIDATION_ROWS = 500, 32


@dataclass(frozen=True)
class SSF(Model):
    """An integrated step-selection function. `step`, `log_step` and `cos_turn` are always in the model.

    Attributes:
        formula: habitat at the step's end, such as "elev + C(cover)", and interactions such as "log_step:start(elev)"
            or "elev:night" with a column of the tracks.
        interval: the time that a step takes; by default the study's usual one.
        tolerance: how far a step's time may be from that; by default a tenth of it.
        controls: control steps for each step; by default enough to keep their noise under 0.15 posterior SDs.
    """

    kind: ClassVar[str] = "ssf"
    needs_metric_grid: ClassVar[bool] = True
    formula: str
    _: KW_ONLY
    interval: units.Duration | None = None
    tolerance: units.Duration | None = None
    controls: int | None = None

    def __post_init__(self) -> None:
        full_formula(self.formula)
        if self.settings()["interval"] == 0:
            raise InputError("--interval must be above zero.")
        if self.controls is not None and self.controls not in range(3, 10_001):
            raise InputError(f"--controls is {self.controls!r}. Give a whole number from 3 to 10000.")

    def settings(self) -> dict[str, Any]:
        times = {"interval": self.interval, "tolerance": self.tolerance}
        seconds = {name: None if time is None else units.seconds(time, f"--{name}") for name, time in times.items()}
        return {"formula": self.formula, **seconds, "controls": self.controls and int(self.controls)}

    def layers(self, available: Collection[str], tracks: Tracks) -> tuple[list[str], list[str]]:
        formula = full_formula(self.formula)
        formula.require([*available, *MOVEMENT, *tracks.others.columns], "layer or track column")
        tracks.with_clock_times("Step selection")
        layers = [name for name in formula.variables if name in available and name not in MOVEMENT]
        _check_terms_vary(formula, layers)
        return layers, [name for name in formula.class_variables if name in layers]

    def prepare(self, tracks: Tracks, grid: Grid, earlier: dict[str, Any]) -> Preparation:
        layers = self.layers(grid.layers, tracks)[0]
        names = [name for name in full_formula(self.formula).variables if name not in (*layers, *MOVEMENT)]
        tracks = tracks.with_clock_times("Step selection").one_per_time()
        for name in names:
            tracks = tracks.without(is_missing(as_text(tracks.others[name])), f"no {name}")
        tracks, at_fixes = checks.on_usable_cells(tracks, grid, layers)
        own_columns = {name: _track_column(tracks, name) for name in names}
        texts = [name for name, values in own_columns.items() if values.dtype.kind == "U"]
        formula = full_formula(self.formula, texts)
        checks.check_layers(formula, grid)
        checks.warn_of_ignored_errors(tracks, "Step selection")
        interval, tolerance = self._timing(tracks, earlier)

        steps, refused = _steps_by_animal(tracks, own_columns, interval, tolerance, grid.geometry.unit_metres)
        refused |= checks.emptied_animals(tracks)
        if not steps:
            return Preparation(tracks, {}, refused, {})
        taken, animal_of_step = _taken(steps, at_fixes | own_columns)
        choices = formula.learn(taken, animal_of_step, Choices(**earlier.get("formula", {})))
        levels = formula.levels([taken], choices)
        columns = formula.columns(levels, choices)
        require_finite(formula.matrix(taken, columns, choices, animal_of_step.shape), columns, "at some fixes")
        jobs = {animal: StepJob(formula, choices, layers, own, self.controls) for animal, (own, _) in steps.items()}
        checks.check_bases(formula, choices, levels, (job.levels(grid, FIRST_ROWS) for job in jobs.values()))
        _check_estimable(jobs, grid, columns)
        checks.warn_of_sparse_animals({animal: len(job.steps.length) for animal, job in jobs.items()}, "steps")
        _warn_of_long_steps(tracks, steps)
        in_steps = np.concatenate([triples.ravel() for _, triples in steps.values()])
        unused = ~np.isin(np.arange(len(tracks.fixes)), in_steps) & tracks.fixes["animal"].isin(list(steps))
        tracks = tracks.without(unused, "in no regular step")
        made = {"formula": asdict(choices), "interval": interval, "tolerance": tolerance, "text_columns": texts}
        return Preparation(tracks, dict[str, Job](jobs), refused, made)

    def _timing(self, tracks: Tracks, earlier: dict[str, Any]) -> tuple[float, float]:
        settings, gaps = self.settings(), tracks.intervals()
        if len(gaps) == 0:
            raise InputError("No animal has fixes at two different times, so there are no steps. Check --time-col.")
        interval = settings["interval"] or earlier.get("interval") or usual_interval(gaps)
        tolerance = interval / 10 if settings["tolerance"] is None else settings["tolerance"]
        if tolerance >= interval:
            raise InputError(f"--tolerance must be less than the interval, {units.duration_text(interval)}.")
        note(f"Steps take {units.duration_text(interval)}, give or take {units.duration_text(tolerance)}.")
        return interval, tolerance


def full_formula(text: str, text_columns: Collection[str] = ()) -> Formula:
    Formula(text, ("start",))  # So that an error shows the formula as typed.
    return Formula(f"{text} + {' + '.join(MOVEMENT)}", ("start",), text_columns)


def uses_at_end(node: ast.AST, names: Collection[str]) -> bool:
    """Whether an expression reads any of `names`, other than in start()."""
    if isinstance(node, ast.Name):
        return node.id in names
    if isinstance(node, ast.Call):
        return expressions.called(node) != "start" and any(uses_at_end(each, names) for each in node.args)
    return any(uses_at_end(child, names) for child in ast.iter_child_nodes(node))


def _check_terms_vary(formula: Formula, layers: list[str]) -> None:
    for term in formula.terms:
        typed = ":".join(factor.label for factor in term)
        for node in (node for factor in term for node in ast.walk(factor.node)):
            if (
                isinstance(node, ast.Call)
                and expressions.called(node) == "start"
                and uses_at_end(node.args[0], MOVEMENT)
            ):
                raise InputError(f"In the term {typed}, start() takes habitat or a track's column, not movement.")
        if not any(uses_at_end(factor.node, [*layers, *MOVEMENT]) for factor in term):
            raise InputError(
                f"The term {typed} is the same for a step and all its controls, so it cancels and cannot be estimated. "
                f"Use it only in an interaction written with a colon, as in log_step:{typed}."
            )


def _track_column(tracks: Tracks, name: str) -> np.ndarray:
    text = as_text(tracks.others[name])
    if text.groupby(tracks.fixes["animal"]).nunique().max() == 1:
        raise InputError(
            f"The column {name!r} never changes within an animal. To compare animals by it, give --by {name}."
        )
    numbers, unreadable = as_numbers(text)
    return text.to_numpy().astype(str) if len(unreadable) else numbers.to_numpy()


@dataclass(frozen=True)
class Steps:
    time: np.ndarray  # Of the start.
    start: np.ndarray  # x and y
    end: np.ndarray
    heading: np.ndarray  # Of the step before.
    length: np.ndarray  # km
    turn: np.ndarray
    columns: dict[str, np.ndarray]  # The track's own, at the start and at the end.
    fixes: int
    bursts: int


def _steps_by_animal(
    tracks: Tracks, columns: dict[str, np.ndarray], interval: float, tolerance: float, unit_metres: float
) -> tuple[dict[str, tuple[Steps, np.ndarray]], dict[str, str]]:
    """Each animal's steps, with the places in the tracks of the three fixes of each."""
    found, refused, offset = {}, {}, 0
    for animal, fixes in tracks.by_animal():
        time, points = seconds_of(fixes), fixes[["x", "y"]].to_numpy()
        triples, bursts = regular_triples(time, interval, tolerance)
        legs = np.diff(points[triples], axis=1)
        moved = legs.any(axis=2).all(axis=1)
        triples, legs = triples[moved], legs[moved]
        heading = np.arctan2(legs[..., 1], legs[..., 0])
        places = offset + triples
        offset += len(fixes)
        if len(triples) < FEWEST_STEPS:
            gaps = np.diff(time)
            usual = f"; its usual interval is {units.duration_text(usual_interval(gaps))}" if len(gaps) else ""
            refused[animal] = (
                f"it has {len(triples)} regular steps with a turn{usual}. Change --interval or --tolerance"
            )
            continue
        length, turn = (
            np.hypot(*legs[:, 1].T) * unit_metres / 1000,
            (np.diff(heading)[:, 0] + np.pi) % (2 * np.pi) - np.pi,
        )
        own = {name: values[places[:, 1:]] for name, values in columns.items()}
        start, end = points[triples[:, 1]], points[triples[:, 2]]
        found[animal] = (
            Steps(time[triples[:, 1]], start, end, heading[:, 0], length, turn, own, len(np.unique(triples)), bursts),
            places,
        )
    return found, refused


def step_scope(end: dict[str, Any], start: dict[str, Any], log_length: np.ndarray, turn: np.ndarray) -> Scope:
    movement = dict(zip(MOVEMENT, (np.exp(log_length), log_length, np.cos(turn)), strict=True))
    return Scope(end | movement, {"start": lambda inner: inner(Scope(start))})


def _taken(steps: dict[str, tuple[Steps, np.ndarray]], at_fixes: dict[str, np.ndarray]) -> tuple[Scope, np.ndarray]:
    own = [each for each, _ in steps.values()]
    _, first, last = np.vstack([triples for _, triples in steps.values()]).T
    end, start = ({name: values[place] for name, values in at_fixes.items()} for place in (last, first))
    length, turn = np.concatenate([each.length for each in own]), np.concatenate([each.turn for each in own])
    return step_scope(end, start, np.log(length), turn), np.repeat(
        np.arange(len(own)), [len(each.turn) for each in own]
    )


def _check_estimable(jobs: dict[str, "StepJob"], grid: Grid, columns: list[Column]) -> None:
    spread, excused = checks.Spread(), [column.name for column in columns if column.has_classes]
    for job in jobs.values():
        for block in job.strata(grid, columns, 16, most_steps=2000):
            # Only differences within a step count.
            rows = (block.values - block.values[:, :, :1]).transpose(1, 0, 2).reshape(len(columns), -1)
            spread.add([column.name for column in columns], [Rows(rows, np.ones(rows.shape[1]))])
        if spread.fault(excused) is None:
            return
    raise InputError(spread.fault(excused))


def _warn_of_long_steps(tracks: Tracks, steps: dict[str, tuple[Steps, np.ndarray]]) -> None:
    odd = [
        f"{animal} ({own.length.max():,.1f} km; {tracks.where(tracks.fixes.index[triples[own.length.argmax(), 2]])})"
        for animal, (own, triples) in steps.items()
        if own.length.max() > 20 * np.quantile(own.length, 0.95, method="lower")
    ]
    if odd:
        warn(f"A step is far longer than the others of {listing(odd, 4)}. If its fix is an error, give --max-speed.")


@dataclass(frozen=True)
class StepJob:
    formula: Formula
    choices: Choices
    layers: list[str]
    steps: Steps
    controls: int | None

    def fingerprint(self) -> str:
        steps = self.steps
        own = [values.tolist() for values in steps.columns.values()]
        return storage.digest(steps.time, steps.start, steps.end, steps.heading, steps.fixes, own)

    def _scopes(self, grid: Grid, rows: int, most_steps: int | None = None) -> Iterator[tuple[Scope, np.ndarray]]:
        """Blocks of steps with their controls, and the rows' log weights."""
        steps, geometry = self.steps, grid.geometry
        controls = Controls.suited_to(steps.length, steps.turn)
        chosen = np.arange(0, len(steps.length), 1 if most_steps is None else -(-len(steps.length) // most_steps))
        for part in np.array_split(chosen, min(len(chosen), 1 + len(chosen) * rows // BLOCK_ROWS)):
            log_length, turn, log_weight = controls.around(steps.length[part], steps.turn[part], rows)
            reach, bearing = np.exp(log_length) * 1000 / geometry.unit_metres, steps.heading[part, None] + turn
            x, y = steps.start[part, :1] + reach * np.cos(bearing), steps.start[part, 1:] + reach * np.sin(bearing)
            x[:, 0], y[:, 0] = steps.end[part].T
            row, column = geometry.cell_of(x, y)
            end = {
                name: each.reshape(x.shape)
                for name, each in grid.sample(self.layers, row.ravel(), column.ravel()).items()
            }
            usable = geometry.window.holds(row, column) & ~np.any([np.isnan(each) for each in end.values()], axis=0)
            # A control that is left out gets no weight, and the habitat of the step taken.
            end = {name: np.where(usable, each, each[:, :1]) for name, each in end.items()}
            start = grid.sample(
                self.layers if self.formula.calls("start") else [], *geometry.cell_of(*steps.start[part].T)
            )
            start = {name: each[:, None] for name, each in start.items()} | {
                name: each[part, :1] for name, each in steps.columns.items()
            }
            end |= {name: each[part, 1:] for name, each in steps.columns.items()}
            yield step_scope(end, start, log_length, turn), np.where(usable, log_weight, -np.inf)

    def levels(self, grid: Grid, rows: int) -> dict[str, list[Any]]:
        return self.formula.levels((scope for scope, _ in self._scopes(grid, rows)), self.choices)

    def strata(self, grid: Grid, columns: list[Column], rows: int, most_steps: int | None = None) -> Iterator[Strata]:
        for scope, log_weight in self._scopes(grid, rows, most_steps):
            matrix = self.formula.matrix(scope, columns, self.choices, log_weight.shape)
            require_finite(matrix, columns, "at the ends of some control steps")
            yield Strata(np.ascontiguousarray(matrix.transpose(1, 0, 2)), log_weight)

    def fit(self, grid: Grid, size: int, rng: np.random.Generator) -> AnimalFit:
        steps, guess = self.steps, Controls.suited_to(self.steps.length, self.steps.turn)
        start = dict(zip(MOVEMENT, (-1 / guess.scale, guess.shape - 1, guess.concentration), strict=True))
        rows = FIRST_ROWS if self.controls is None else self.controls + 1
        while True:
            columns = self.formula.columns(self.levels(grid, rows), self.choices)
            fits_in_memory = 8 * len(steps.length) * rows * (len(columns) + 1) <= CACHE_BYTES
            cached = list(self.strata(grid, columns, rows)) if fits_in_memory else None

            def blocks(cached: Any = cached, columns: list[Column] = columns, rows: int = rows) -> Iterator[Strata]:
                return iter(cached or self.strata(grid, columns, rows))

            indicator = np.array([column.is_indicator for column in columns])
            peak = find_peak(blocks, indicator, np.array([start.get(column.name, 0.0) for column in columns]))
            noise = control_noise(blocks, peak)
            if self.controls is not None or noise <= AIMED_NOISE or rows >= MOST_ROWS:
                break
            rows = min(MOST_ROWS, rows * (2 if noise < 1.5 * AIMED_NOISE else 4))

        stage_one = fit_strata(tuple(column.name for column in columns), blocks, peak, size, rng)
        facts: dict[str, float] = {"fixes": steps.fixes, "steps": len(steps.length), "bursts": steps.bursts}
        facts |= {"controls": rows - 1, "control_noise": noise}
        details = self._details(grid, columns)
        arrays: dict[str, Any] = {"fixes": (("fix", "time_x_y"), np.column_stack([steps.time, steps.start]))}
        arrays |= self._validation_arrays(grid, columns, details["layers"], peak.mode)
        noisy = (
            "The controls add noise of over 0.3 posterior SDs for {}, which the intervals include. More --controls "
            "would narrow them."
        )
        details |= {"warnings": [noisy] if noise > 2 * AIMED_NOISE else []}
        return AnimalFit(stage_one, [column.order for column in columns], facts, arrays, details)

    def _validation_arrays(
        self, grid: Grid, columns: list[Column], ranges: dict[str, Any], b: np.ndarray
    ) -> dict[str, Any]:
        """Some steps with their controls, weighted by how the animal would move if all habitat were typical.

        What that movement accounts for is taken out of the terms, so that only selection is left in them.
        """
        moving = np.array([any(set(MOVEMENT) & set(f.variables) for f in column.factors) for column in columns])
        terms, layers = [], []
        for scope, log_weight in self._scopes(grid, VALIDATION_ROWS, VALIDATION_STEPS):
            uniform = Scope(
                {**scope.values, **{name: ranges[name]["typical"] for name in self.layers}}, scope.functions
            )
            rows, movement = (
                self.formula.matrix(each, columns, self.choices, log_weight.shape) for each in (scope, uniform)
            )
            movement[~moving] = 0
            terms.append(np.concatenate([rows - movement, [log_weight + np.tensordot(b, movement, 1)]]))
            layers.append(
                np.reshape([scope.values[name] for name in self.layers], (len(self.layers), *log_weight.shape))
            )
        available = np.concatenate(terms, axis=1)
        return {
            "available": (("stratum", "term_then_log_weight", "row"), available.transpose(1, 0, 2)),
            "available_layers": (("layer", "stratum", "row"), np.concatenate(layers, axis=1)),
            "used": (("term", "use"), available[:-1, :, 0]),
        }

    def _details(self, grid: Grid, columns: list[Column]) -> dict[str, Any]:
        """Ranges and typical values; and each column's mean slope in each movement term, which gives the kernel."""
        slopes, seen, count = np.zeros((len(MOVEMENT), len(columns))), [], 0
        for scope, log_weight in self._scopes(grid, 8, 4 * VALIDATION_STEPS):
            seen += [(name, scope.values[name]) for name in self.layers]
            count += len(log_weight)
            for slope, name in zip(slopes, MOVEMENT, strict=True):
                one, zero = (Scope({**scope.values, name: value}, scope.functions) for value in (1.0, 0.0))
                with np.errstate(invalid="ignore"):
                    change = np.subtract(
                        *(self.formula.matrix(each, columns, self.choices, log_weight.shape) for each in (one, zero))
                    )
                slope += np.nan_to_num(change[:, :, 0], posinf=0, neginf=0).sum(axis=1)
        kernel = {
            name: dict(zip((each.name for each in columns), (slope / count).tolist(), strict=True))
            for name, slope in zip(MOVEMENT, slopes, strict=True)
        }
        step = float(np.median(self.steps.length))
        held = {name: np.sort(values[:, 1])[len(values) // 2].item() for name, values in self.steps.columns.items()}
        held |= dict(zip(MOVEMENT, (step, float(np.log(step)), 0.0), strict=True))
        return {"layers": layer_ranges(seen), "held": held, "kernel": kernel}
