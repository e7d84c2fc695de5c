"""Whether a result differs between situations. Two intervals that overlap do not tell that."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from dmove.models.fitted.estimates import Estimate
from dmove.results.effects.situations import Series


def differences(series: Series, logs: Sequence[np.ndarray], flags: Sequence[str], subject: str) -> str:
    """Each value of a variable is set against its first, with the others the same. `logs` are the result's draws."""
    sentences = []
    for name, base in series.situations[0].parts.items():
        found = list(_comparisons(series, logs, flags, name))
        for part, given, estimate in found:
            how = estimate.by_sign("clearly higher than", "clearly lower than", "not clearly different from that")
            if estimate.sign or len(found) == 1:
                sentences.append(f"With {part}, {subject} is {how} with {base}{given}: {estimate.ratio()} as large.")
        if len(found) > 1 and not any(estimate.sign for *_, estimate in found):
            sentences.append(f"No comparison with {base} shows a clear difference.")
    return " ".join(sentences)


def _comparisons(
    series: Series, logs: Sequence[np.ndarray], flags: Sequence[str], name: str
) -> Iterator[tuple[str, str, Estimate]]:
    """For each other value of one variable; and in each state of the rest, if those matter."""
    found: dict[str, dict[str, np.ndarray]] = {}
    for (a, first), (b, second) in itertools.combinations(enumerate(series.situations), 2):
        rest = [text for key, text in first.parts.items() if key != name]
        is_pair = first.parts[name] == series.situations[0].parts[name] and set(rest) < set(second.parts.values())
        if is_pair and not (flags[a] or flags[b]) and np.nanstd(logs[b] - logs[a]) > 1e-9:
            found.setdefault(second.parts[name], {})[f" (both with {', '.join(rest)})"] = logs[b] - logs[a]
    for part, own in found.items():
        draws, *others = own.values()
        is_general = not any(flags) and all(np.allclose(each, draws, equal_nan=True) for each in others)
        for given, each in ({"": draws} if is_general or len(series.situations[0].parts) == 1 else own).items():
            yield part, given, Estimate.of_draws(each)
