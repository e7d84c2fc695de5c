"""One self-contained page: the findings, whether they can be trusted, and all that supports them."""

import base64
import warnings
from importlib import resources
from typing import Any

import jinja2
import pandas as pd

from dmove.common.errors import printable
from dmove.common.text import cell
from dmove.results import text
from dmove.results.plots import KINDS
from dmove.results.widening import HEADING, widening_notes, widening_rows
from dmove.runs.finished import FinishedRun
from dmove.store import outputs, storage
from dmove.tracks.tracks import dropped_text

from .findings import findings
from .methods import methods

MARK = b'<meta name="generator" content="dmove">'
OF_LOCATIONS = {"fixes", "paths"}
MOST_TERMS_PLOTTED = 24
CAPTIONS = {
    "intervals": (
        "The population and its animals",
        "Orange is the uncertainty of the mean. Grey is the range in which another animal would fall.",
    ),
    "periods": ("Each animal's periods", "Thick bars are the animals, and thin ones their periods."),
    "groups": ("Each group and its animals", "Thick bars are the groups, and thin ones their animals."),
    "availability": (
        "Selection and use against availability",
        "If use stays level while availability grows, selection falls by arithmetic alone. So read both panels.",
    ),
    "response": ("Response curves", "Each layer is varied over what was available, with the others at typical values."),
    "pooling": ("Each animal before and after pooling", "Animals with little data move most towards the population."),
    "fixes": (
        "Where the animals were",
        "Points are fixes. Outlines, if any, are what counted as available to each animal.",
    ),
    "paths": ("Paths", "A few of the paths that the first animals may have taken."),
    "traces": ("Traces", "The chains should overlap, with no trend."),
}
POPULATION_TABLES = {
    "mu": "Population mean",
    "sigma": "Standard deviation between animals",
    "sigma_within": "Standard deviation between the periods of one animal",
    "sigma_group": "Standard deviation between groups",
    "effect": "Effects of traits on the mean",
    "group_mean": "Mean in each class of a trait",
    "new_animal": "A new animal: the range of animals, not the uncertainty of the mean",
}
DETAILED_TABLES = {
    "correlation": "Correlations of coefficients across animals",
    "beta_group": "Each group's coefficients",
    "beta": "Each animal's coefficients",
    "beta_period": "Each period's coefficients",
    "auxiliary": "Each animal's unpooled parameters",
}


def write_report(run: FinishedRun, out: storage.Address, locations: bool, overwrite: bool) -> str:
    with outputs.writing(out, overwrite, lambda head: MARK in head) as path:
        path.write_text(render(run, locations), encoding="utf-8")
    return storage.absolute(out)


def render(run: FinishedRun, locations: bool) -> str:
    summary, animals, plan, model = run.summary(), run.animals(), run.plan, run.model
    titles = POPULATION_TABLES | {name: each.in_report for name, each in model.headings.items()} | DETAILED_TABLES
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(resources.files(__name__).joinpath("page.html").read_text(encoding="utf-8"))
    tables = [
        _table(title, text.readable(rows), folded=len(rows) > 30 or parameter == "correlation")
        for parameter, title in titles.items()
        if len(rows := summary[summary["parameter"] == parameter])
    ]
    dropped = [
        (animal or "(blank id)", what)
        for animal, reasons in sorted(plan.dropped.items())
        if (what := dropped_text([reasons]))
    ]
    (paragraph, references), widened = methods(run), widening_rows(run)
    return template.render(
        title=model.title,
        formula=model.formula,
        animals=len(run.animal_ids),
        members=text.members_text(run),
        fixes=int(animals["fixes"].sum()) if "fixes" in animals else None,
        problems=run.verdict.problems,
        warnings=run.warnings,
        least_size=summary["ess_bulk"].min(),
        most_r_hat=summary["r_hat"].max(),
        findings=findings(run),
        notes=text.notes(run),
        widening=None if widened is None else _table(HEADING, widened, folded=len(widened) > 30),
        widening_notes=widening_notes(run),
        plots=_plots(run, locations),
        locations=locations,
        tables=[*tables, _table("Each animal's data and fit", text.fit_table(run).map(cell), folded=len(animals) > 30)],
        dropped=_table(
            "By animal", pd.DataFrame(dropped, columns=["animal", "rows dropped"]), folded=len(dropped) > 30
        ),
        dropped_total=dropped_text(plan.dropped.values()),
        methods=paragraph,
        references=references,
        versions=plan.versions,
        started=plan.started,
    )


def _table(title: str, cells: pd.DataFrame, folded: bool) -> dict[str, Any]:
    rows = [[printable(each) for each in row] for row in cells.to_numpy().tolist()]
    is_text = [name in (*text.LABELS, "flag", "rows dropped", "working_prior") for name in cells]
    return {"title": title, "header": list(cells.columns), "is_text": is_text, "rows": rows, "folded": folded}


def _plots(run: FinishedRun, locations: bool) -> list[dict[str, str]]:
    terms = list(run.verdict.order)[:MOST_TERMS_PLOTTED]
    varying = [term for term in run.verdict.order if term not in run.verdict.fixed][:MOST_TERMS_PLOTTED]
    by_term = {"intervals": terms, "traces": terms, "pooling": terms if len(run.unit_ids) > 1 else []}
    by_term |= {"periods": varying if run.plan.periods else [], "groups": varying if run.members.groups else []}
    wanted = {kind for kind, own in by_term.items() if own} | run.model.plots()
    wanted |= {"availability"} if run.verdict.availability else set()
    found = []
    for kind, (title, caption) in CAPTIONS.items():
        if kind in wanted and (locations or kind not in OF_LOCATIONS):
            with warnings.catch_warnings():
                # A name in a script that the font lacks is still right in the tables.
                warnings.filterwarnings("ignore", "Glyph .* missing")
                figure = KINDS[kind](run, **({"term": by_term[kind]} if kind in by_term else {}))
                found.append({"title": title, "caption": caption, "png": base64.b64encode(figure.png()).decode()})
    return found
