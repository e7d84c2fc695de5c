"""The arguments of `dmove pool`, as a run or as each animal's draws."""

import re
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

from dmove.common.errors import InputError, choices_hint, listing
from dmove.common.notices import note
from dmove.models.foreign import draw_files
from dmove.models.foreign.draw_files import DrawFile
from dmove.models.foreign.draws import PRIOR_FORMS, Draws
from dmove.runs.finished import FinishedRun
from dmove.store import storage
from dmove.store.inputs import expand, kind_of_store
from dmove.tables.files import read_table
from dmove.tables.table import Table, as_text
from dmove.tracks import columns

from .options import Options, split_name


def as_source(arguments: Sequence[str], options: Options) -> FinishedRun | dict[str, Draws]:
    if any(kind_of_store(each) == "run" for each in arguments):
        if len(arguments) > 1 or options["working_prior"] or options["terms"] or options["auxiliary"]:
            raise InputError("A run is pooled on its own, without --working-prior, --terms or --auxiliary.")
        return FinishedRun.open(arguments[0])
    chains = _chains_by_animal(arguments)
    priors = _working_priors(options["working_prior"], list(chains))
    terms = {item.partition("=")[0].strip(): item.split("=")[-1].strip() for item in _items(options["terms"] or "")}
    auxiliary = None if options["auxiliary"] is None else _items(options["auxiliary"])
    return {
        animal: Draws(own, priors[animal], terms=terms or None, auxiliary=auxiliary) for animal, own in chains.items()
    }


def _items(text: str) -> list[str]:
    """Split at the commas outside brackets, so that beta[1,2] stays whole."""
    return [item.strip() for item in re.split(r",(?![^\[(]*[\])])", text) if item.strip()]


def _chains_by_animal(arguments: Sequence[str]) -> dict[str, list[DrawFile]]:
    chains: dict[str, list[DrawFile]] = {}
    unnamed: dict[str, DrawFile] = {}
    for animal, path in ((name, str(each)) for name, text in map(split_name, arguments) for each in expand(text)):
        file = draw_files.load(path)
        if animal is not None:
            chains.setdefault(animal, []).append(file)
        elif isinstance(file.content, Table) and draw_files.ANIMAL_COLUMN in file.content.rows:
            for each, table in draw_files.split_by_animal(file.content).items():
                chains.setdefault(each, []).append(DrawFile(path, table))
        else:
            stem = PurePosixPath(re.sub(r"\.gz$", "", storage.shown(path).replace("\\", "/"))).stem
            if stem in unnamed:
                raise InputError(
                    f"{unnamed[stem].address} and {path} have the same name. Give each its animal, as in ID=FILE."
                )
            unnamed[stem] = file
    _refuse_chains_as_animals({stem: file.content for stem, file in unnamed.items()})
    if both := unnamed.keys() & chains.keys():
        raise InputError(f"The animal {listing(sorted(both))} is given twice. Write ID=FILE for each of its chains.")
    if unnamed:
        note(f"Each file is one animal: {listing(unnamed)}.")
    return chains | {stem: [file] for stem, file in unnamed.items()}


def _refuse_chains_as_animals(files: dict[str, Any]) -> None:
    """Stan writes one file per chain. Pooled as animals, they would give a population that does not exist."""
    suspects = [
        stem
        for stem, content in files.items()
        if re.search(r"(?i)chain[-_]?\d+$", stem)
        or (
            isinstance(content, Table)
            and content.notes.get("id", "1") != "1"
            and re.search(rf"[-_]{content.notes['id']}\b", stem)
        )
    ]
    if suspects:
        raise InputError(
            f"{listing(suspects, 3)}: these look like chains, not animals. Give each its animal, as in ID=FILE."
        )


def _working_priors(specs: Sequence[str], animals: list[str]) -> dict[str, Any]:
    shared: Any = None
    own: dict[str, Any] = {}
    for spec in specs:
        animal, equals, text = spec.rpartition("=")
        if not (text.strip() == "flat" or text.strip().endswith(")")):
            table = _prior_table(spec)
            shared, own = table.pop("", shared), own | {each: table[each] for each in animals if each in table}
        elif not equals:
            shared = text
        elif animal in animals:
            own[animal] = text
        else:
            raise InputError(f"--working-prior names the unknown animal {animal!r}. {choices_hint(animal, animals)}")
    if shared is None and (missing := [animal for animal in animals if animal not in own]):
        raise InputError(
            f"The prior under which {listing(missing)} were fitted is needed, since stage two divides it out. "
            f"Give --working-prior as {PRIOR_FORMS}."
        )
    return {animal: own.get(animal, shared) for animal in animals}


def _prior_table(path: str) -> dict[str, Any]:
    """Rows of animal, term, mean and sd. A row without an animal or a term is for all of them."""
    table = read_table(path, lambda fields: {"mean", "sd"} <= set(columns.by_key(fields)))
    keys = columns.by_key(table.rows.columns)
    if not {"mean", "sd"} <= set(keys):
        raise InputError(f"{table.name} needs the columns mean and sd, and may have animal and term.")
    text = {
        key: as_text(table.rows[keys[key]]) if key in keys else [""] * len(table.rows)
        for key in ("animal", "term", "mean", "sd")
    }
    priors: dict[str, Any] = {}
    for animal, term, mean, sd in zip(*text.values(), strict=True):
        prior = f"normal({mean.replace(',', '.')}, {sd.replace(',', '.')})"
        if isinstance(priors.get(animal), str) or term in priors.get(animal, ()) or (animal in priors and not term):
            raise InputError(f"{table.name} gives {animal or 'the animals'} two priors for one term. Keep one.")
        priors[animal] = {**priors.get(animal, {}), term: prior} if term else prior
    return priors
