"""The tutorial runs, and says what dmove prints. `tutorial.py` brings the page up to date."""

import re

import pytest
import tutorial

from dmove.demo.deer import TRUTH


def results(page):
    return [float(each.replace(",", "")) for each in tutorial.quoted_numbers(page)]


def test_the_paragraph_of_results_quotes_the_shown_output():
    assert len(tutorial.quoted_numbers(tutorial.TEXT)) > 20
    assert tutorial.requoted(tutorial.TEXT, tutorial.TEXT) == tutorial.TEXT


@pytest.mark.slow
def test_the_tutorial_gives_its_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, outputs = tutorial.follow(tutorial.TEXT)
    # Other draws move an interval's end by a few percent, and the smallest numbers have only one digit.
    assert results(page) == pytest.approx(results(tutorial.TEXT), rel=0.15, abs=0.02)
    assert all((tmp_path / "deer" / figure.name).stat().st_size for figure in tutorial.figures())

    rows = re.findall(r"population mean \(mu\) +(\S+) +\S+ +(\S+) +(\S+) to (\S+)", outputs[0])
    errors = {term: (float(mean) - TRUTH[term][0]) / ((float(high) - float(low)) / 4) for term, mean, low, high in rows}
    assert errors.keys() == TRUTH.keys()
    assert max(map(abs, errors.values())) < 3.5, errors
