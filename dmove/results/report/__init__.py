"""One self-contained page: the findings, whether they can be trusted, and all that supports them."""

import base64
import warnings
from importlib import resources
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

from dmove.common.errors import printable
from dmove.results import text
from dmove.results.plots import KINDS
from dmove.store import outputs, storage
from dmove.tracks.tracks import dropped_text

from .findings import findings
from .methods import methods

if TYPE_CHECKING:
    from dmove.api.result import Fit

MARK = b'<meta name="generator" content="dmove">'
TITLES = {"rsf": "Resource selection", "ssf": "Step selection", "ctds": "Movement from cell to cell"}
MOST_TERMS_PLOTTED = 24
CAPTIONS = {
    "intervals": (
        "The population and its animals",
        "Orange is the uncertainty of the mean. Grey is the range in which another animal would fall.",
    ),
    "response": ("Response curves", "Each layer is varied over what was available, with the others at typical values."),
    "pooling": ("Each animal before and after pooling", "Animals with little data move most towards the population."),
    "fixes": (
        "Where the animals were",
        "Points are fixes. Outlines, if any, are what counted as available to each animal.",
    ),
    "paths": ("Imputed paths", "A few of the paths to which the first animals were fitted."),
    "traces": ("Traces", "The chains should overlap, with no trend."),
}
TABLE_TITLES = {
    "mu": "Population mean",
    "sigma": "Standard deviation between animals",
    "effect": "Effects of the animals' traits on the mean",
    "group_mean": "Mean of each group",
    "new_animal": "A new animal: the range of animals, not the uncertainty of the mean",
    "kernel": "Movement without habitat",
    "correlation": "Correlations of coefficients across animals",
    "beta": "Each animal's coefficients",
    "auxiliary": "Each animal's unpooled parameters",
}


def write_report(fit: "Fit", out: storage.Address, locations: bool, overwrite: bool) -> str:
    with outputs.writing(out, overwrite, lambda head: MARK in head) as path:
        path.write_text(render(fit, locations), encoding="utf-8")
    return storage.absolute(out)


def render(fit: "Fit", locations: bool) -> str:
    summary, animals, plan = fit.summary(), fit.animals(), fit._plan
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(resources.files(__name__).joinpath("page.html").read_text(encoding="utf-8"))
    tables = [
        _table(title, text.readable(rows), folded=len(rows) > 30 or parameter == "correlation")
        for parameter, title in TABLE_TITLES.items()
        if len(rows := summary[summary["parameter"] == parameter])
    ]
    dropped = [
        (animal or "(blank id)", what)
        for animal, reasons in sorted(plan.dropped.items())
        if (what := dropped_text([reasons]))
    ]
    paragraph, references = methods(fit, summary)
    return template.render(
        title=TITLES.get(plan.model["kind"], "Population estimates"),
        formula=plan.model.get("formula"),
        animals=len(animals),
        fixes=int(animals["fixes"].sum()) if "fixes" in animals else None,
        problems=fit.problems,
        warnings=fit.warnings,
        least_size=summary["ess_bulk"].min(),
        most_r_hat=summary["r_hat"].max(),
        findings=findings(fit, summary),
        notes=text.model_notes(fit),
        plots=_plots(fit, summary, locations),
        locations=locations,
        tables=[*tables, _table("Each animal's data and fit", animals.map(text.cell), folded=len(animals) > 30)],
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
    rows = [[printable(cell) for cell in row] for row in cells.to_numpy().tolist()]
    is_text = [name in ("animal", "term", "flag", "rows dropped", "working_prior") for name in cells]
    return {"title": title, "header": list(cells.columns), "is_text": is_text, "rows": rows, "folded": folded}


def _plots(fit: "Fit", summary: pd.DataFrame, locations: bool) -> list[dict[str, str]]:
    terms = list(summary.loc[summary["parameter"] == "beta", "term"].unique())[:MOST_TERMS_PLOTTED]
    has_formula, found = "formula" in fit._plan.model, []
    wanted = {
        "response": has_formula and fit._terms("").has_response,
        "pooling": "mu" in set(summary["parameter"]),
        "fixes": has_formula and locations,
        "paths": fit._plan.model["kind"] == "ctds" and locations,
    }
    for kind, (title, caption) in CAPTIONS.items():
        if wanted.get(kind, True):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables still show such a name rightly.
                figure = KINDS[kind](fit, **({"term": terms} if kind in ("intervals", "pooling", "traces") else {}))
                found.append({"title": title, "caption": caption, "png": base64.b64encode(figure.png()).decode()})
    return found
