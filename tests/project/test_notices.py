"""Every message has a code, and reads rightly on the command line and in Python."""

import ast
import inspect
import pickle
import re
from pathlib import Path

import click
import pytest
from helpers import refused, run, warning_of

import dmove
from dmove.cli import main
from dmove.common import option_names
from dmove.common.notices import Notice, Severity, warn

SOURCE = Path(dmove.__file__).parent
# These have no argument in Python, so their messages reach only the command's users, or name a command.
COMMAND_ONLY = {"--debug", "--help", "--format", "--workers", "--model", "--tracks-plot"}


def nodes(kind):
    for path in SOURCE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, kind):
                yield path.relative_to(SOURCE), node


def command_flags():
    commands = [*main.commands.values(), *main.commands["fit"].commands.values()]
    options = [option for command in commands for option in command.params if isinstance(option, click.Option)]
    return {flag for option in options for flag in option.opts}


def test_every_error_and_warning_is_given_a_code():
    makers = {"note", "warn", "InputError", "RunError"}
    calls = [(path, call) for path, call in nodes(ast.Call) if getattr(call.func, "id", "") in makers]
    assert len(calls) > 500
    for path, call in calls:
        codes = [keyword.value for keyword in call.keywords if keyword.arg == "code"]
        assert codes, f"{path}:{call.lineno}"
        if isinstance(codes[0], ast.Constant):
            assert re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", codes[0].value), f"{path}:{call.lineno}"


def test_every_flag_in_a_message_has_an_argument_in_python():
    named = set()
    for path, text in nodes(ast.Constant):
        if isinstance(text.value, str) and path.parts[0] not in ("cli", "demo") and path.name != "command.py":
            named.update(re.findall(r"(?<![\w-])--[a-z][a-z-]*[a-z]", text.value))
    assert named - COMMAND_ONLY - option_names.ARGUMENTS.keys() == set()


def test_the_table_of_arguments_names_real_flags_and_real_arguments():
    assert option_names.ARGUMENTS.keys() <= command_flags()
    public = [getattr(dmove, name) for name in dmove.__all__ if not name.endswith(("Error", "Warning", "__"))]
    public += [dmove.Fit.report, dmove.Fit.predict, dmove.Fit.simulate]
    for flag, argument in option_names.ARGUMENTS.items():
        homes = [getattr(dmove, name) for name in re.findall(r"dmove\.(\w+)", argument.function)]
        has_it = [argument.name in inspect.signature(function).parameters for function in homes or public]
        assert all(has_it) if homes else any(has_it), flag


@pytest.mark.parametrize(
    ("template", "for_command", "for_python"),
    [
        ("Give `--domain raster`.", "Give --domain raster.", "Give `domain='raster'`."),
        ("Give --buffer, or `--buffer 500`.", "Give --buffer, or --buffer 500.", "Give `buffer`, or `buffer=500`."),
        ("Give --overwrite.", "Give --overwrite.", "Give `overwrite=True`."),
        ("Give `--hold tod=night`.", "Give --hold tod=night.", "Give `hold={'tod': 'night'}`."),
        (
            "Give `--nodata lai=254,255`.",
            "Give --nodata lai=254,255.",
            "Give `nodata={'lai': [254, 255]}`. (See `nodata` of dmove.ingest.)",
        ),
        (
            "Give `--until A=2021-05-01 --until 'my id=2022-05-01'`.",
            "Give --until A=2021-05-01 --until 'my id=2022-05-01'.",
            "Give `until={'A': '2021-05-01', 'my id': '2022-05-01'}`. (See `until` of dmove.read_tracks.)",
        ),
        ("Use `dmove ingest`.", "Use `dmove ingest`.", "Use `dmove.ingest`."),
    ],
)
def test_an_option_is_spelt_for_its_reader(template, for_command, for_python):
    notice = Notice("test", Severity.SERIOUS, template)
    assert notice.for_command == for_command
    assert str(notice) == for_python


@pytest.mark.parametrize("text", ["No animal '--seed'.", "a--out.csv and --out.csv", "Run `dmove pool a --exclude B`."])
def test_users_text_and_whole_commands_are_left_alone(text):
    notice = Notice("test", Severity.SERIOUS, text)
    assert (notice.for_command, str(notice), notice.options) == (text, text, [])


def test_one_fault_names_the_argument_in_python_and_the_flag_in_the_command(study):
    with refused("bad-distance", "`buffer` is 'far'") as raised:
        dmove.RSF("elev", buffer="far")
    assert raised.value.notice.options == ["--buffer"]
    assert pickle.loads(pickle.dumps(raised.value)).notice == raised.value.notice
    printed = run(*study.command("--buffer", "far"), error="bad-distance").stderr
    assert re.fullmatch(r"Error: --buffer is 'far'\..* \[bad-distance\]\n", printed)


def test_users_can_still_make_our_errors_and_warnings_from_text():
    assert str(dmove.InputError("mine")) == str(dmove.DmoveWarning("mine")) == "mine"
    assert dmove.RunError("one", 2).args == ("one", 2)


def test_a_false_alarm_and_a_missing_warning_each_fail_a_test():
    with pytest.raises(AssertionError, match="unexpected"), warning_of():
        warn("Wolf!", code="wolf")
    with pytest.raises(AssertionError, match="did not come"), warning_of("wolf"):
        pass
