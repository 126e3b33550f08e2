"""The `jaxsir` command. Results go to standard output; warnings and errors go to standard error."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from jaxsir import __version__
from jaxsir.cli import cache
from jaxsir.cli.calibrate import calibrate
from jaxsir.cli.calibrate_rates import calibrate_rates
from jaxsir.cli.output import warn
from jaxsir.cli.price import price
from jaxsir.cli.quotes import quotes
from jaxsir.cli.sample import sample
from jaxsir.cli.study import study

app = typer.Typer(
    help="Price options under stochastic interest rates, and calibrate the models to option quotes.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (calibrate, calibrate_rates, price, quotes, study, sample):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxsir {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None: ...


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. A user's mistake gets one line and exit status 1, or 2 for a misspelt command line."""
    gc.set_threshold(100_000)  # importing and tracing make many objects and little garbage
    atexit.register(gc.freeze)  # and the interpreter would look through all of them again as it exits
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name may have letters that the terminal lacks
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxsir")
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (ValueError, OSError) as error:
            print(f"Error: {' '.join(str(error).split())}", file=sys.stderr)
            raise SystemExit(1) from None


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not cache.handles(str(message)):
        warn(str(message))
