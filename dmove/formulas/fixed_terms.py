"""Which of a run's terms `--fixed` names."""

import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence

from dmove.common.errors import InputError, choices_hint

from .splitting import split_terms

LEVEL = r"(\[(?:(?!\]:).)*\])?"  # A class or a column of a basis, as in cover[41].


def fixed_columns(named: Iterable[str], columns: Sequence[str]) -> list[str]:
    """Each name is that of one column, or is terms as a formula has them, which stand for all their columns."""
    found: set[str] = set()
    for text in named:
        if exact := [column for column in columns if _plain(column) == _plain(text)]:
            found.update(exact)
            continue
        for labels in _labels(text) if "[" not in text or " in " in text else [[text]]:
            patterns = (":".join(re.escape(_plain(f)) + LEVEL for f in each) for each in itertools.permutations(labels))
            pattern = re.compile("|".join(patterns))
            if not (own := [column for column in columns if pattern.fullmatch(_plain(column))]):
                raise _unknown(":".join(labels), columns)
            found.update(own)
    return [column for column in columns if column in found]


def check_fixed_names(named: Iterable[str], formula: str, given: Collection[str]) -> None:
    """Catch a misspelling before any animal is fitted, when the columns are not known yet."""
    known = set(_words(" ".join([formula, *given])))
    for text in named:
        if not known >= set(_words(re.sub(r"\[.*?\]", "", text))):
            raise _unknown(text, [*(":".join(typed for typed, _ in term) for term in split_terms(formula)), *given])


def _unknown(name: str, known: Iterable[str]) -> InputError:
    return InputError(f"--fixed names the unknown term {name!r}. {choices_hint(name, known)}")


def _labels(text: str) -> Iterator[list[str]]:
    """The factors of each term, as they are written in the names of columns."""
    for term in split_terms(text):
        classes = (re.fullmatch(r"C\((.*?)(,\s*base\s*=.*)?\)", typed) or typed for typed, _ in term)
        yield [each if isinstance(each, str) else each[1] for each in classes]


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d]\w*", text)


def _plain(text: str) -> str:
    """Without what may be spelt in several ways."""
    return re.sub(r"[\s`'\"()]", "", text)
