"""Which of a run's terms `--fixed` names."""

import re
from collections.abc import Collection, Iterable, Sequence

from dmove.common.errors import InputError, choices_hint
from dmove.common.term_records import TermRecord

from .splitting import split_terms


def fixed_columns(named: Iterable[str], records: Sequence[TermRecord]) -> list[str]:
    """Return the names of the columns that are to be fixed, in the order of `records`.

    Each text in `named` is the name of one column, or is terms as a formula has them, which stand for all their
    columns.
    """
    fixed = set()
    for text in named:
        fixed.update(_columns_named_by(text, records))
    return [record.name for record in records if record.name in fixed]


def _columns_named_by(text: str, records: Sequence[TermRecord]) -> list[str]:
    exact = [record.name for record in records if _bare(record.name) == _bare(text)]
    if exact:
        return exact

    all_names = [record.name for record in records]
    names_a_class = "[" in text and " in " not in text
    if names_a_class:  # As in cover[41]:tod, which stands for a column for each class of tod.
        names = [record.name for record in records if _bare(_without_last_class(record)) == _bare(text)]
        if not names:
            raise _unknown_term(text, all_names)
        return names

    names = []
    for term in split_terms(text):
        labels = [_label_of(factor.text) for factor in term]
        columns = [record.name for record in records if _has_factors(record, labels)]
        if not columns:
            raise _unknown_term(":".join(labels), all_names)
        names += columns
    return names


def _has_factors(record: TermRecord, labels: list[str]) -> bool:
    """Return whether a column's factors are those with these labels, in any order."""
    its_labels = [factor.label for factor in record.factors] or [record.name]
    return sorted(map(_bare, its_labels)) == sorted(map(_bare, labels))


def _without_last_class(record: TermRecord) -> str:
    leading = [factor.name for factor in record.factors[:-1]]
    last = [factor.label for factor in record.factors[-1:]]
    return ":".join(leading + last)


def _label_of(typed: str) -> str:
    """Return a factor as it is written in the names of columns, which is without C()."""
    classes = re.fullmatch(r"C\((.*?)(,\s*base\s*=.*)?\)", typed)
    return classes[1] if classes else typed


def _bare(text: str) -> str:
    """Return text without the spaces, quotes and round brackets in which its spellings may differ."""
    return re.sub(r"[\s`'\"()]", "", text)


def check_fixed_names(named: Iterable[str], formula: str, given: Collection[str]) -> None:
    """Refuse a misspelling before any animal is fitted, when the columns are not known yet.

    `given` holds the terms that the model adds to the formula.
    """
    allowed_words = _words(" ".join([formula, *given]))
    for text in named:
        without_classes = re.sub(r"\[.*?\]", "", text)
        if _words(without_classes) <= allowed_words:
            continue
        terms = []
        for term in split_terms(formula):
            terms.append(":".join(factor.text for factor in term))
        raise _unknown_term(text, [*terms, *given])


def _words(text: str) -> set[str]:
    return set(re.findall(r"[^\W\d]\w*", text))


def _unknown_term(name: str, terms: Iterable[str]) -> InputError:
    return InputError(f"--fixed names the unknown term {name!r}. {choices_hint(name, terms)}", code="unknown-term")
