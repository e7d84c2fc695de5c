"""One self-contained page: the findings, whether they can be trusted, and all that supports them."""

from importlib import resources
from typing import Any

import jinja2
import pandas as pd

from dmove.common.errors import printable
from dmove.common.text import cell
from dmove.results import text
from dmove.results.effects.situations import Situations
from dmove.results.validation.scores import Validation, earlier_validation, validate
from dmove.results.widening import HEADING, widening_notes, widening_rows
from dmove.runs.finished import FinishedRun
from dmove.store import outputs, storage
from dmove.tracks.tracks import dropped_text

from .figures import figures
from .findings import findings
from .methods import methods
from .trust import trust
from .validated import misfits, validation_figures

MARK = b'<meta name="generator" content="dmove">'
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


def write_report(
    run: FinishedRun, out: storage.Address, locations: bool, overwrite: bool, validates: bool = False
) -> str:
    with outputs.writing(out, overwrite, lambda head: MARK in head) as path:
        if validates:
            validate(run)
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
    situations, validation = Situations(run), None if run.verdict.problems else earlier_validation(run)
    (paragraph, references), widened = methods(run), widening_rows(run)
    return template.render(
        title=model.title,
        formula=model.formula,
        animals=len(run.animal_ids),
        members=text.members_text(run),
        fixes=int(animals["fixes"].sum()) if "fixes" in animals else None,
        problems=run.verdict.problems,
        trust=trust(run, list(misfits(validation.scores)) if validation else []),
        validation=validation and _validation(run, validation),
        least_size=summary["ess_bulk"].min(),
        most_r_hat=summary["r_hat"].max(),
        findings=[] if run.verdict.problems else findings(situations),
        notes=text.notes(run),
        widening=None if widened is None else _table(HEADING, widened, folded=len(widened) > 30),
        widening_notes=widening_notes(run),
        plots=figures(situations, locations),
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


def _validation(run: FinishedRun, validation: Validation) -> dict[str, Any]:
    scores = validation.scores
    return {
        "table": _table("Each animal's scores", scores.map(cell), folded=len(scores) > 30),
        "meanings": text.score_meanings(run, scores),
        "means": text.mean_scores(run, scores),
        "plots": list(validation_figures(run, validation)),
    }


def _table(title: str, cells: pd.DataFrame, folded: bool) -> dict[str, Any]:
    rows = [[printable(each) for each in row] for row in cells.to_numpy().tolist()]
    is_text = [name in (*text.LABELS, "flag", "rows dropped", "working_prior") for name in cells]
    return {"title": title, "header": list(cells.columns), "is_text": is_text, "rows": rows, "folded": folded}
