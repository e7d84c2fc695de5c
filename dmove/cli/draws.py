"""The arguments of `dmove pool`, as a run or as each animal's draws."""

import re
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath
from typing import Any

from dmove.common.errors import InputError, choices_hint, listing
from dmove.common.notices import note
from dmove.models.foreign import draw_files
from dmove.models.foreign.draw_files import DrawFile
from dmove.models.foreign.draws import PRIOR_FORMS, Draws
from dmove.runs.finished import FinishedRun
from dmove.store import storage
from dmove.store.inputs import expand_pattern, kind_of_store
from dmove.tables.files import read_table
from dmove.tables.table import SourceTable, as_text
from dmove.tracks import columns

from .options import Options, split_name


def as_source(arguments: Sequence[str], options: Options) -> FinishedRun | dict[str, Draws]:
    """Return the run that is to be pooled again, or each animal's draws from another sampler."""
    if any(kind_of_store(argument) == "run" for argument in arguments):
        if len(arguments) > 1 or options["working_prior"] or options["terms"] or options["auxiliary"]:
            raise InputError(
                "A run is pooled on its own, without --working-prior, --terms or --auxiliary.",
                code="run-with-draw-options",
            )
        return FinishedRun.open(arguments[0])
    chains = _chains_by_animal(arguments)
    priors = _working_priors(options["working_prior"], list(chains))
    terms = {}
    for item in _items(options["terms"] or ""):
        names = item.split("=")  # The item is NAME, or NEW=NAME.
        terms[names[0].strip()] = names[-1].strip()
    auxiliary = None if options["auxiliary"] is None else _items(options["auxiliary"])
    return {
        animal: Draws(files, priors[animal], terms=terms or None, auxiliary=auxiliary)
        for animal, files in chains.items()
    }


def _items(text: str) -> list[str]:
    """Split at the commas outside brackets, so that beta[1,2] stays whole."""
    items = re.split(r",(?![^\[(]*[\])])", text)
    return [item.strip() for item in items if item.strip()]


def _named_paths(arguments: Sequence[str]) -> Iterator[tuple[str | None, str]]:
    """Yield each file that the arguments match, after the animal that was named for it or None."""
    for argument in arguments:
        animal, pattern = split_name(argument)
        for path in expand_pattern(pattern):
            yield animal, str(path)


def _chains_by_animal(arguments: Sequence[str]) -> dict[str, list[DrawFile]]:
    """Return each animal's files. Its id comes from ID=FILE, else from a column, else from the file's name."""
    chains: dict[str, list[DrawFile]] = {}
    by_file_name: dict[str, DrawFile] = {}
    for animal, path in _named_paths(arguments):
        file = draw_files.load(path)
        if animal is not None:
            chains.setdefault(animal, []).append(file)
        elif isinstance(file.content, SourceTable) and draw_files.ANIMAL_COLUMN in file.content.rows:
            for listed_animal, table in draw_files.split_by_animal(file.content).items():
                chains.setdefault(listed_animal, []).append(DrawFile(path, table))
        else:
            stem = _stem(path)
            if stem in by_file_name:
                raise InputError(
                    f"{by_file_name[stem].address} and {path} have the same name. Give each its animal, as in ID=FILE.",
                    code="files-share-name",
                )
            by_file_name[stem] = file
    _refuse_chains_as_animals(by_file_name)
    twice = sorted(by_file_name.keys() & chains.keys())
    if twice:
        raise InputError(
            f"The animal {listing(twice)} is given twice. Write ID=FILE for each of its chains.",
            code="animal-given-twice",
        )
    if by_file_name:
        note(f"Each file is one animal: {listing(by_file_name)}.", code="animals-from-file-names")
    return chains | {stem: [file] for stem, file in by_file_name.items()}


def _stem(path: str) -> str:
    with_slashes = storage.redacted(path).replace("\\", "/")
    return PurePosixPath(with_slashes.removesuffix(".gz")).stem


def _refuse_chains_as_animals(files: dict[str, DrawFile]) -> None:
    """Refuse Stan's one file for each chain. Pooled as animals, they would give a population that does not exist."""
    suspects = [stem for stem, file in files.items() if _looks_like_a_chain(stem, file)]
    if suspects:
        raise InputError(
            f"{listing(suspects, 3)}: these look like chains, not animals. Give each its animal, as in ID=FILE.",
            code="chains-as-animals",
        )


def _looks_like_a_chain(stem: str, file: DrawFile) -> bool:
    if re.search(r"(?i)chain[-_]?\d+$", stem):
        return True
    if not isinstance(file.content, SourceTable):
        return False
    chain_id = file.content.notes.get("id", "1")  # Stan writes it among the file's comments.
    return chain_id != "1" and bool(re.search(rf"[-_]{chain_id}\b", stem))


def _working_priors(specifications: Sequence[str], animals: list[str]) -> dict[str, Any]:
    """Return each animal's working prior, from values of the form PRIOR, ID=PRIOR or FILE."""
    common: Any = None
    by_animal: dict[str, Any] = {}
    for specification in specifications:
        animal, equals, prior = specification.rpartition("=")
        is_file = prior.strip() != "flat" and not prior.strip().endswith(")")
        if is_file:
            table = _prior_table(specification)
            common = table.pop("", common)
            by_animal |= {name: table[name] for name in animals if name in table}
        elif not equals:
            common = prior
        elif animal in animals:
            by_animal[animal] = prior
        else:
            raise InputError(
                f"--working-prior names the unknown animal {animal!r}. {choices_hint(animal, animals)}",
                code="unknown-animal",
            )
    missing = [animal for animal in animals if animal not in by_animal]
    if missing and common is None:
        raise InputError(
            f"The prior under which {listing(missing)} were fitted is needed, since stage two divides it out. "
            f"Give --working-prior as {PRIOR_FORMS}.",
            code="no-working-prior",
        )
    return {animal: by_animal.get(animal, common) for animal in animals}


def _prior_table(path: str) -> dict[str, Any]:
    """Read rows of animal, term, mean and sd. A row without an animal or a term is for all of them."""
    table = read_table(path, lambda fields: {"mean", "sd"} <= set(columns.by_key(fields)))
    headers = columns.by_key(table.rows.columns)
    if not {"mean", "sd"} <= set(headers):
        raise InputError(
            f"{table.name} needs the columns mean and sd, and may have animal and term.", code="bad-prior-table"
        )
    blank = [""] * len(table.rows)
    cells = [as_text(table.rows[headers[key]]) if key in headers else blank for key in ("animal", "term", "mean", "sd")]
    priors: dict[str, Any] = {}
    for animal, term, mean, sd in zip(*cells, strict=True):
        earlier = priors.get(animal)
        if earlier is not None and (isinstance(earlier, str) or not term or term in earlier):
            raise InputError(
                f"{table.name} gives {animal or 'the animals'} two priors for one term. Keep one.",
                code="bad-prior-table",
            )
        prior = f"normal({mean.replace(',', '.')}, {sd.replace(',', '.')})"
        priors[animal] = {**(earlier or {}), term: prior} if term else prior
    return priors
