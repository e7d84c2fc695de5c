"""What every command shares: notes and warnings on stderr, errors without tracebacks, and exit statuses."""

import atexit
import gc
import logging
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from dmove.common.errors import DmoveError, InputError, printable
from dmove.common.notices import DmoveWarning, Notice, Severity, notes_sent_to

if TYPE_CHECKING:
    from dmove.runs.finished import FinishedRun

# These are the exit statuses.
FAILED = 1
BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130


def tell(message: object) -> None:
    """Print a line on stderr."""
    print(printable(message), file=sys.stderr)


def show_notice(notice: Notice) -> None:
    """Print a notice. Any but a note is headed by its kind and followed by its code."""
    if notice.severity is Severity.NOTE:
        tell(notice.for_command)
    elif notice.severity is Severity.ERROR:
        from dmove.store.addresses import redacted

        tell(redacted(f"Error: {notice.for_command} [{notice.code}]"))
    else:
        heading = "Problem" if notice.severity is Severity.PROBLEM else "Warning"
        tell(f"{heading}: {notice.for_command} [{notice.code}]")


def exit_if_unconverged(run: "FinishedRun") -> None:
    """Print the checks that a run failed, if there are any, and then exit with the status that says so."""
    for problem in run.verdict.problems:
        show_notice(problem)
    if run.verdict.problems:
        tell("The results are written, but do not use them.")
        sys.exit(NOT_CONVERGED)


@contextmanager
def _messages_on_stderr(debug: bool) -> Iterator[None]:
    """Print dmove's notes and warnings, and hide those of the libraries unless `debug` is set."""

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if isinstance(message, DmoveWarning):
            show_notice(message.notice)
        elif debug:
            tell(f"{category.__name__}: {message}")

    if not debug:  # Dask and GDAL log tracebacks of what we report ourselves.
        logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), notes_sent_to(show_notice):
            warnings.simplefilter("always", DmoveWarning)
            warnings.showwarning = show
            yield
    finally:
        logging.disable(logging.NOTSET)


def _let_streams_carry_any_text() -> None:
    """Write UTF-8 to files and pipes, and escape what a terminal cannot show."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
            if not stream.isatty():
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")


class Command(click.Command):
    """A command that has --debug, and reports an error as one line and an exit status."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.params.append(_debug_option())

    def invoke(self, ctx: click.Context) -> Any:
        """Run the command, with its messages on stderr."""
        debug = bool(ctx.meta.get("debug"))
        # The libraries load a million lasting objects. Left alone, the garbage collector would spend a third of a
        # second searching them while they load, and again at exit.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
        _let_streams_carry_any_text()
        try:
            with _messages_on_stderr(debug):
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            tell("Interrupted. Finished animals are kept; run the same command again to resume.")
            sys.exit(INTERRUPTED)
        except Exception as error:
            from dmove.store.addresses import redacted

            if debug:
                tell(redacted(traceback.format_exc()))
            if isinstance(error, DmoveError):
                show_notice(error.notice)
            else:
                show_notice(
                    Notice("unexpected", Severity.ERROR, f"{type(error).__name__}: {error}. --debug shows where.")
                )
            sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)


class CommandGroup(click.Group):
    """A group of commands of the class above."""

    command_class = Command
    group_class = type

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.params.append(_debug_option())

    def main(self, *args: Any, **kwargs: Any) -> Any:
        """Run the command line that was typed."""
        # On Windows click would expand the ~ and * of formulas. dmove expands those of paths itself.
        kwargs["windows_expand_args"] = False
        return super().main(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        """Return the commands in the order in which a study needs them, where click would sort them."""
        return list(self.commands)


def _debug_option() -> click.Option:
    def remember(ctx: click.Context, _: click.Parameter, value: bool) -> None:
        ctx.meta["debug"] = value or ctx.meta.get("debug")

    return click.Option(["--debug"], is_flag=True, expose_value=False, callback=remember, help="Show tracebacks.")
