"""The `jaxsir` command. Results go to standard output; warnings and errors go to standard error."""

import atexit
import errno
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from jaxsir import __version__
from jaxsir.cli import cache, flags
from jaxsir.cli.calibrate import calibrate
from jaxsir.cli.calibrate_rates import calibrate_rates
from jaxsir.cli.interrupts import stopping_promptly
from jaxsir.cli.output import warn
from jaxsir.cli.price import price
from jaxsir.cli.quotes import quotes
from jaxsir.cli.risk import risk
from jaxsir.cli.sample import sample
from jaxsir.cli.streams import discard_output, prepare_streams
from jaxsir.cli.study import study

app = typer.Typer(
    help="Price options under stochastic interest rates, and calibrate the models to option quotes.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (calibrate, calibrate_rates, price, risk, quotes, study, sample):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    """Print the version and exit, if --version was given."""
    if wanted:
        print(f"jaxsir {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    flags.speak_for(context.invoked_subcommand, getattr(context.command, "commands", {}))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. A user's mistake gets one line and exit status 1, or 2 for a misspelt command line."""
    gc.set_threshold(100_000)  # importing and tracing make many objects and little garbage
    atexit.register(gc.freeze)  # and the interpreter would look through all of them again as it exits
    prepare_streams()
    output = sys.stdout  # after a broken pipe Typer puts a wrapper in its place, which hides the error
    with warnings.catch_warnings(), stopping_promptly():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = _show_warning
        try:
            try:
                app(arguments, prog_name="jaxsir")
            finally:
                output.flush()
        except (ValueError, OSError) as error:
            discard_output(output)
            if not isinstance(error, BrokenPipeError):  # a reader such as `head` has merely seen enough
                print(f"Error: {flags.fitted(_explained(error))}", file=sys.stderr)
            raise SystemExit(1) from None


def _explained(error: Exception) -> str:
    """Return the error's message on one line, with advice if the disk is full or the file is too large."""
    text = " ".join(str(error).split())
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"The output could not be written in full ({text}). Make room, or write it elsewhere."
    return text


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a Python warning in the command's own style, unless it is JAX's complaint about the cache."""
    if not cache.handles(str(message)):
        warn(str(message))
