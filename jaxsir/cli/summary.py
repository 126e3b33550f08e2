"""What the commands that fit print."""

import json
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import typer

from jaxsir.calibration.result.error_matrices import TITLE, error_matrices
from jaxsir.calibration.result.fit import Fit
from jaxsir.calibration.result.json_frames import to_json
from jaxsir.calibration.result.metrics import compared_as, errors, label_of
from jaxsir.calibration.result.overview import split
from jaxsir.cli.flags import fitted
from jaxsir.cli.output import print_table, warn
from jaxsir.core.files import JsonValue
from jaxsir.market.chains.quotes import Quotes
from jaxsir.market.tables.log import describe
from jaxsir.models.storage import encode

NOT_CONVERGED = 3


def print_read(read: Quotes) -> None:
    """Print what was read from a chain: the counts, the spot, the notes, a few zero rates and what was dropped."""
    total = len(read) + sum(read.dropped.values())
    day = f", date {read.date}" if read.date else ""
    print(f"Read {total:,} options from {read.source}: {len(read):,} usable. Spot {read.spot:.8g}{day}.")
    for note in read.notes:
        print(f"  {fitted(note)}")
    nodes = read.table.unique("expiry").sort("expiry")
    shown = nodes[np.unique(np.linspace(0, len(nodes) - 1, 5).round().astype(int))]
    rates = (f"{-np.log(d) / t:.2%} at {t:.2g}y" for t, d in shown.select("expiry", "discount").rows())
    print(f"  Zero rates: {', '.join(rates)}.")
    for line in dropped_lines("Dropped", read.dropped):
        print(line)


def print_quotes(read: Quotes, chosen: Quotes, selection: str) -> None:
    """Print what was read from a chain, and which quotes are fitted. `selection` describes that choice in words."""
    print_read(read)
    left = {reason: count for reason, count in chosen.dropped.items() if reason not in read.dropped}
    for line in dropped_lines("Not selected", left):
        print(line)
    print(
        f"Fitting {len(chosen):,} quotes at {chosen.table['expiry'].n_unique()} expiries ({selection}).\n",
        flush=True,
    )


def dropped_lines(label: str, dropped: dict[str, int]) -> list[str]:
    """Return one line that counts the dropped rows by reason after `label`, or no line if none was dropped."""
    return [f"{label}: {describe(dropped)}."] if dropped else []


def about(read: Quotes, chosen: Quotes) -> dict[str, JsonValue]:
    """Return the first part of the JSON output, which describes the quotes that were read and those that are fitted."""
    quotes = {name: getattr(chosen, name) for name in ("source", "date", "spot", "dropped", "notes", "warnings")}
    return {"quotes": {**quotes, "usable": len(read), "fitted": len(chosen)}}


def finish(
    fits: Mapping[str, Fit],
    shown: Collection[str],
    out: Path | None,
    report: Path | None,
    json_head: dict[str, JsonValue] | None,
    advise: Callable[[str, Fit], str | None] = lambda name, fit: None,
) -> None:
    """Warn, save the best fit, print all of them, and set the exit status.

    Args:
        shown: the warnings that the user has seen already.
        json_head: print JSON that starts with this, and not text.
        advise: gives the last line, from the best fit and its name.
    """
    for name, fit in fits.items():
        for text in fit.warnings:
            if text not in shown:
                warn(f"{name}: {text}")
    # Price errors would favour the fits that aim at them over better smiles.
    aims_at_smile = any(fit.loss == "smile" or fit.model.has_many_nodes for fit in fits.values())
    measure = "vol_points_rmse" if aims_at_smile else "mse"
    best = min(fits, key=lambda name: (not fits[name].converged, errors(fits[name].residuals)[measure]))
    if out is not None:
        fits[best].save(out)
    if report is not None:
        from jaxsir.report.page import write_report

        write_report(fits[best], report)
    if json_head is not None:
        print(json.dumps(to_json({**json_head, "fits": [_as_json(*item) for item in fits.items()]}), indent=1))
    else:
        _print_fits(fits)
        _print_error_matrices(fits)
        if files := [str(path) for path in (out, report) if path is not None]:
            print(f"\nSaved {best} to {' and '.join(files)}.")
        if advice := advise(best, fits[best]):
            print(f"\n{advice}")
    if not all(fit.converged for fit in fits.values()):
        raise typer.Exit(NOT_CONVERGED)


def _print_fits(fits: Mapping[str, Fit]) -> None:
    """Print one table with a column for each fit: its parameters, its errors and whether it has converged."""
    tables = [split(fit.parameters) for fit in fits.values()]
    cells = [{row["name"]: _cell(row) for row in listed.iter_rows(named=True)} | ranges for listed, ranges in tables]
    names = list(dict.fromkeys(name for column in cells for name in column))
    # The parameters are grouped by the part of the model that they belong to, with the model's own first.
    parts = list(dict.fromkeys(["", *(name.rpartition(".")[0] for name in names)]))
    names.sort(key=lambda name: parts.index(name.rpartition(".")[0]))
    rows = [[name, *(column.get(name, "") for column in cells)] for name in names]
    measured = [errors(fit.residuals) for fit in fits.values()]
    rows += [[""], ["loss", *(fit.loss for fit in fits.values())]]
    rows += [[label_of(key), *(f"{each[key]:.5g}" for each in measured)] for key in measured[0]]
    if all(fit.inside_spread is not None for fit in fits.values()):
        rows.append(["inside bid and ask", *(f"{fit.inside_spread:.1%}" for fit in fits.values())])
        if all(kinds := [compared_as(fit.residuals) or "" for fit in fits.values()]):
            rows.append(["  compared as", *kinds])
    rows.append(["converged", *("yes" if fit.converged else "NO" for fit in fits.values())])
    print_table(["", *fits], rows)


def _print_error_matrices(fits: Mapping[str, Fit]) -> None:
    """Print each fit's matrices of errors, which only fits to caps and swaptions have."""
    for name, fit in fits.items():
        for contracts, matrix in error_matrices(fit.residuals).items():
            print(f"\n{contracts} under {name}: {TITLE}")
            rows = ([label, *("" if x is None else f"{x:z.2f}" for x in row)] for label, *row in matrix.rows())
            print_table(matrix.columns, rows)


def _cell(row: Mapping[str, Any]) -> str:
    """Return a row of `Fit.parameters` as text: its value, with its standard error if fitted and else its status."""
    return f"{row['value']:.5g} " + (f"+/- {row['stderr']:.2g}" if row["status"] == "fitted" else f"({row['status']})")


def _as_json(name: str, fit: Fit) -> dict[str, JsonValue]:
    """Return one fit's entry in the JSON output, with its errors, its parameters, its warnings and its model."""
    kind = compared_as(fit.residuals)
    details = {"parameters": fit.parameters.to_dicts(), "warnings": fit.warnings, "model": encode(fit.model)}
    return {
        "name": name,
        "loss": fit.loss,
        "converged": fit.converged,
        "inside_spread": fit.inside_spread,
        **({"compared_as": kind} if kind else {}),
        **errors(fit.residuals),
        **details,
    }
