"""`jaxsir study`."""

import contextlib
import json
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxsir.cli import options
from jaxsir.cli.flags import fitted
from jaxsir.cli.output import print_table, warn
from jaxsir.compiled.folders import cache_folder

_TITLES = {
    "parameters": "Mean parameters",
    "errors": "Mean squared price errors and RMSE in volatility points, in and out of sample",
    "t_tests": "Tests on the daily errors; a negative difference favours the first model",
    "by_moneyness": "Out-of-sample errors by spot/strike: below 0.97, up to 1.03, and above",
}


def study(
    context: typer.Context,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Chains of many days: files or folders.")],
    model: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help=f"{options.EQUITY_NAMES} Repeat it to compare models.  [default: bs, heston, heston+vasicek]",
        ),
    ] = None,
    protocol: Annotated[str, typer.Option(help="standard, or he-lin, which needs --curve.")] = "standard",
    clock: options.Clock = False,
    curve: options.Curve = None,
    curve_kind: options.CurveKind = None,
    basis: options.Basis = None,
    dividend: options.Dividend = None,
    exercise: options.Exercise = None,
    column: options.Columns = None,
    dayfirst: options.DayFirst = None,
    out: Annotated[Path | None, typer.Option(help="Save the study, with every day's results.")] = None,
    as_json: options.Json = False,
    folder: Annotated[
        Path | None,
        typer.Option(help="Where finished fits are kept, so that a study resumes.  [default: in your cache folder]"),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="Run the fits on this Dask cluster. "
            "Workers that share a GPU need XLA_PYTHON_CLIENT_PREALLOCATE=false.",
        ),
    ] = None,
) -> None:
    """Fit on one day and test on the next, over a panel."""
    import jaxsir as js
    from jaxsir.calibration.result.json_frames import to_json
    from jaxsir.core.html import cell_text
    from jaxsir.study.significance import CAVEATS

    js.enable_cache()
    options.check_outputs(context, "out")
    rates = options.curve_of_kind(curve, curve_kind, basis)
    settings: dict[str, Any] = {"protocol": protocol, "curve": rates, "dividend": dividend, "dayfirst": dayfirst}
    settings |= {
        "columns": options.pairs(column, "--column", "strike=Basispreis"),
        **({"models": model} if model else {}),
    }
    if (folder := folder or cache_folder("studies")) is None:
        warn("There is no cache folder, so this study will not resume if it is stopped. Pass --folder.")
    with _executor(scheduler) as executor:
        result = js.study(files, **settings, clock=clock, exercise=exercise, folder=folder, executor=executor)
    if out is not None:
        result.save(out)
    if as_json:
        tables = {name: table.to_dicts() for name, table in result.tables().items()}
        print(json.dumps(to_json({**tables, "failures": [*map(fitted, result.failures)]}), indent=1))
        return
    for name, table in result.tables().items():
        if len(table):
            print(f"{_TITLES[name]}\n")
            print_table(table.columns, ([cell_text(cell) for cell in row] for row in table.iter_rows()))
            if name == "t_tests":
                print(f"\n{CAVEATS[table['test'][0]]}")
            print()


@contextlib.contextmanager
def _executor(address: str | None) -> Iterator[Executor | None]:
    """Yield an executor on the Dask cluster at that address, or None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install jaxsir with its dask extra: pip install '.[dask]'.") from None
    with Client(address, timeout=20) as client:
        yield client.get_executor(pure=False)
