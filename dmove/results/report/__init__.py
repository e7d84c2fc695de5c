"""One self-contained page: the findings, whether they can be trusted, and all that supports them."""

from importlib import resources
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from dmove.common.errors import printable
from dmove.common.text import cell
from dmove.results.effects.situations import Situations
from dmove.results.sandwich_text import SANDWICH_HEADING, sandwich_notes, sandwich_table
from dmove.results.score_text import column_meanings, mean_scores_text
from dmove.results.text import LABEL_COLUMNS, estimates_table, fit_table, members_text, summary_notes
from dmove.results.validation.scores import Validation, earlier_validation, validate
from dmove.runs.finished import FinishedRun
from dmove.store import outputs, storage
from dmove.tracks.tracks import dropped_text

from .figures import report_figures, validation_figures
from .findings import findings
from .methods import methods_paragraph
from .trust import assess_trust, validation_failures

GENERATOR_TAG = b'<meta name="generator" content="dmove">'  # A file that has it may be replaced without --overwrite.
MAX_OPEN_ROWS = 30  # A longer table is folded until it is clicked.
TEXT_COLUMNS = (*LABEL_COLUMNS, "flag", "rows dropped", "working_prior")

POPULATION_TITLES = {
    "mu": "Population mean",
    "sigma": "Standard deviation between animals",
    "sigma_within": "Standard deviation between the periods of one animal",
    "sigma_group": "Standard deviation between groups",
    "effect": "Effects of traits on the mean",
    "group_mean": "Mean in each class of a trait",
    "new_animal": "A new animal: the range of animals, not the uncertainty of the mean",
}
DETAIL_TITLES = {
    "correlation": "Correlations of coefficients across animals",
    "beta_group": "Each group's coefficients",
    "beta": "Each animal's coefficients",
    "beta_period": "Each period's coefficients",
    "auxiliary": "Each animal's unpooled parameters",
}


class ReportTable(NamedTuple):
    """A table as the template shows it."""

    title: str
    header: list[str]
    is_text: list[bool]  # Whether each column is text, which is aligned to the left and searched by the filter.
    rows: list[list[str]]
    folded: bool


def write_report(
    run: FinishedRun, out: storage.Address, locations: bool, overwrite: bool, validates: bool = False
) -> str:
    """Write the report and return its address. It has maps only with `locations`, and `validates` validates first."""
    with outputs.writing(out, overwrite, lambda head: GENERATOR_TAG in head) as path:
        if validates:
            validate(run)
        path.write_text(_render(run, locations), encoding="utf-8")
    return storage.absolute(out)


def _render(run: FinishedRun, locations: bool) -> str:
    """Return the page's HTML. A run that failed its checks states no findings and shows no validation."""
    summary = run.summary()
    animals = run.animals()
    plan = run.plan
    problems = run.verdict.problems
    situations = Situations(run)
    validation = None if problems else earlier_validation(run)
    failures = validation_failures(validation.scores) if validation else []
    paragraph, references = methods_paragraph(run)
    sandwich = sandwich_table(run)
    return _template().render(
        title=run.model.title,
        formula=run.model.formula,
        animals=len(run.animal_ids),
        members=members_text(run),
        fixes=int(animals["fixes"].sum()) if "fixes" in animals else None,
        problems=problems,
        trust=assess_trust(run, failures),
        validation=_validation_section(run, validation) if validation else None,
        min_effective_size=summary["ess_bulk"].min(),
        max_r_hat=summary["r_hat"].max(),
        findings=[] if problems else findings(situations),
        notes=summary_notes(run),
        sandwich=None if sandwich is None else _table(SANDWICH_HEADING, sandwich),
        sandwich_notes=sandwich_notes(run),
        plots=report_figures(situations, locations),
        locations=locations,
        tables=_result_tables(run, summary),
        dropped=_dropped_table(run),
        dropped_total=dropped_text(plan.dropped.values()),
        methods=paragraph,
        references=references,
        versions=plan.versions,
        started=plan.started,
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    source = resources.files(__name__).joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(source)


def _result_tables(run: FinishedRun, summary: pd.DataFrame) -> list[ReportTable]:
    """Return a table for each parameter that the run has, and last that of the animals' data and fits."""
    derived_titles = {name: heading.in_report for name, heading in run.model.headings.items()}
    titles = POPULATION_TITLES | derived_titles | DETAIL_TITLES
    tables = []
    for parameter, title in titles.items():
        rows = summary[summary["parameter"] == parameter]
        if len(rows):
            tables.append(_table(title, estimates_table(rows), always_folded=parameter == "correlation"))
    tables.append(_table("Each animal's data and fit", fit_table(run).map(cell)))
    return tables


def _dropped_table(run: FinishedRun) -> ReportTable:
    rows = []
    for animal, reasons in sorted(run.plan.dropped.items()):
        text = dropped_text([reasons])
        if text:
            rows.append((animal or "(blank id)", text))
    return _table("By animal", pd.DataFrame(rows, columns=["animal", "rows dropped"]))


def _validation_section(run: FinishedRun, validation: Validation) -> dict[str, Any]:
    scores = validation.scores
    return {
        "table": _table("Each animal's scores", scores.map(cell)),
        "meanings": column_meanings(run, scores),
        "means": mean_scores_text(run, scores),
        "plots": list(validation_figures(run, validation)),
    }


def _table(title: str, cells: pd.DataFrame, always_folded: bool = False) -> ReportTable:
    header = list(cells.columns)
    is_text = [name in TEXT_COLUMNS for name in header]
    rows = [list(map(printable, row)) for row in cells.to_numpy().tolist()]
    return ReportTable(title, header, is_text, rows, folded=always_folded or len(rows) > MAX_OPEN_ROWS)
