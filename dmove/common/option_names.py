"""The options that a message names, spelt for the command or for Python.

Messages are written once, with flags. For Python, "Give `--domain raster`." becomes "Give `domain='raster'`."
"""

import re
from typing import NamedTuple


class Argument(NamedTuple):
    """What takes a flag's place in Python."""

    name: str
    # The function that takes it, where that may not be the one that the user has just called.
    function: str = ""
    # Whether NAME=VALUE is written as a dict.
    is_mapping: bool = False
    # The value that a flag without one stands for.
    implied: str = ""


_READ_TRACKS = "dmove.read_tracks"
_INGEST = "dmove.ingest"

# A flag that is not listed here has no argument, and is left as it is.
ARGUMENTS = {
    "--animals": Argument("animals"),
    "--area": Argument("area"),
    "--at": Argument("at"),
    "--auxiliary": Argument("auxiliary", "dmove.Draws"),
    "--baseline": Argument("baseline"),
    "--buffer": Argument("buffer"),
    "--by": Argument("by"),
    "--candidates": Argument("candidates"),
    "--cell-size": Argument("cell_size", _INGEST),
    "--chains": Argument("chains"),
    "--class-col": Argument("class_col", _READ_TRACKS),
    "--classes": Argument("classes"),
    "--controls": Argument("controls"),
    "--covariance": Argument("covariance", "dmove.Prior"),
    "--crs": Argument("crs", _READ_TRACKS),
    "--date": Argument("date"),
    "--dependence": Argument("dependence"),
    "--detach": Argument("detach", implied="True"),
    "--distance": Argument("covariates", is_mapping=True),
    "--domain": Argument("domain"),
    "--draws": Argument("draws"),
    "--error-col": Argument("error_col", _READ_TRACKS),
    "--error-unit": Argument("error_unit", _READ_TRACKS),
    "--exclude": Argument("exclude", f"{_READ_TRACKS}, dmove.Table and dmove.pool"),
    "--fixed": Argument("fixed"),
    "--formula": Argument("formula"),
    "--from": Argument("from_", _READ_TRACKS, is_mapping=True),
    "--grid": Argument("covariates"),
    "--grid-crs": Argument("crs", _INGEST),
    "--hold": Argument("hold", is_mapping=True),
    "--id-col": Argument("id_col", f"{_READ_TRACKS} and dmove.Table"),
    "--imputations": Argument("imputations"),
    "--intercept": Argument("intercept"),
    "--interval": Argument("interval"),
    "--legend": Argument("legend", is_mapping=True),
    "--match": Argument("match", is_mapping=True),
    "--max-gap": Argument("max_gap"),
    "--max-speed": Argument("max_speed", _READ_TRACKS),
    "--max-sweeps": Argument("max_sweeps"),
    "--nest": Argument("nest"),
    "--nodata": Argument("nodata", _INGEST, is_mapping=True),
    "--of": Argument("of"),
    "--out": Argument("out"),
    "--outliers": Argument("outliers"),
    "--overwrite": Argument("overwrite", implied="True"),
    "--path": Argument("path"),
    "--paths": Argument("paths"),
    "--plot": Argument("plot"),
    "--prior": Argument("prior"),
    "--raster": Argument("covariates", is_mapping=True),
    "--raster-crs": Argument("raster_crs", _INGEST, is_mapping=True),
    "--resolution": Argument("resolution"),
    "--scheduler": Argument("client"),
    "--seasons": Argument("seasons", _READ_TRACKS),
    "--seed": Argument("seed"),
    "--skip-failed": Argument("skip_failed", implied="True"),
    "--split": Argument("split"),
    "--stage-two": Argument("stage_two"),
    "--start": Argument("start"),
    "--steps": Argument("steps"),
    "--stratum-col": Argument("stratum_col"),
    "--summary": Argument("summary", implied="True"),
    "--terms": Argument("terms", "dmove.Draws"),
    "--thin": Argument("thin", _READ_TRACKS),
    "--time-col": Argument("time_col", _READ_TRACKS),
    "--time-format": Argument("time_format", _READ_TRACKS),
    "--timezone": Argument("timezone", _READ_TRACKS),
    "--tolerance": Argument("tolerance"),
    "--until": Argument("until", _READ_TRACKS, is_mapping=True),
    "--used-col": Argument("used_col"),
    "--validate": Argument("validate", implied="True"),
    "--where": Argument("where", _READ_TRACKS),
    "--working-prior": Argument("working_prior", "dmove.Draws"),
    "--x-col": Argument("x_col", _READ_TRACKS),
    "--y-col": Argument("y_col", _READ_TRACKS),
}

COMMANDS = {
    "`dmove compare`": "`dmove.compare`",
    "`dmove fit`": "`dmove.fit`",
    "`dmove fit ctds`": "`dmove.CTDS`",
    "`dmove fit rsf`": "`dmove.RSF`",
    "`dmove fit ssf`": "`dmove.SSF`",
    "`dmove fit table`": "`dmove.Table`",
    "`dmove ingest`": "`dmove.ingest`",
    "`dmove paths`": "`dmove.paths`",
    "`dmove pool`": "`dmove.pool`",
    "`dmove predict`": "`Fit.predict`",
    "`dmove simulate`": "`Fit.simulate`",
    "`dmove tracks`": "`dmove.read_tracks`",
    "`dmove validate`": "`Fit.validate`",
}

_FLAG = r"--[a-z][a-z-]*[a-z]"
# This matches a flag and its value between backticks, any other text between backticks, or a bare flag. A bare flag
# must stand alone as a word, so that a file's or an animal's name is never taken for one.
_OPTION = re.compile(
    rf"`(?P<flag>{_FLAG})(?: (?P<value>[^`]*))?`|`dmove [^`]*`|(?<![^\s(])(?P<bare>{_FLAG})(?![\w=/-]|\.\w)"
)
_NUMBER = r"-?\d+(\.\d+)?(e[-+]?\d+)?"


def flags_in(template: str) -> list[str]:
    """Return the flags that a message points to, in order and without repeats."""
    flags = (match["flag"] or match["bare"] for match in _OPTION.finditer(template))
    return list(dict.fromkeys(flag for flag in flags if flag))


def for_command(template: str) -> str:
    """Return a message as the command prints it, without the backticks around its options."""
    return _OPTION.sub(lambda match: match[0].strip("`") if match["flag"] else match[0], template)


def for_python(template: str) -> str:
    """Return a message with each option spelt as an argument, and a word on where to give the less obvious ones."""
    message = _OPTION.sub(_as_argument, template)
    names_by_function: dict[str, list[str]] = {}
    for flag in flags_in(template):
        argument = ARGUMENTS.get(flag)
        if argument and argument.function:
            names_by_function.setdefault(argument.function, []).append(f"`{argument.name}`")
    hints = [f"{' or '.join(names)} of {function}" for function, names in names_by_function.items()]
    return f"{message} (See {'; '.join(hints)}.)" if hints else message


def _as_argument(match: re.Match[str]) -> str:
    flag = match["flag"] or match["bare"]
    if flag is None:
        return COMMANDS.get(match[0], match[0])
    if flag not in ARGUMENTS:
        return match[0]
    argument = ARGUMENTS[flag]
    value = _python_value(flag, match["value"]) if match["value"] else argument.implied
    return f"`{argument.name}={value}`" if value else f"`{argument.name}`"


def _python_value(flag: str, text: str) -> str:
    """Return the Python expression for what follows a flag."""
    if not ARGUMENTS[flag].is_mapping or "=" not in text:
        return _literal(flag, text)
    entries = []
    for entry in text.split(f" {flag} "):  # A repeated flag becomes one dict.
        name, value = _name_and_value(flag, entry)
        entries.append(f"{name!r}: {_literal(flag, value)}")
    return f"{{{', '.join(entries)}}}"


def _name_and_value(flag: str, entry: str) -> tuple[str, str]:
    if len(entry) > 1 and entry[0] == entry[-1] and entry[0] in "'\"":
        entry = entry[1:-1].replace("""'"'"'""", "'")  # This undoes the quoting for a shell.
    # An animal's id may hold an equals sign, and so may a layer's path.
    name, _, value = entry.rpartition("=") if flag in ("--from", "--until") else entry.partition("=")
    return name, value


def _literal(flag: str, text: str) -> str:
    if flag == "--distance":
        return f"dmove.Distance({text!r})"
    if flag == "--nodata" and "," in text:
        return f"[{text.replace(',', ', ')}]"
    is_quoted = text.startswith(("'", '"'))
    return text if is_quoted or re.fullmatch(_NUMBER, text) else repr(text)
