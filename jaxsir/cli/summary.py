"""What `jaxsir calibrate` prints."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsir.calibration.fit import Fit, to_json
from jaxsir.cli.output import print_table
from jaxsir.market.log import describe
from jaxsir.market.quotes import Quotes
from jaxsir.models.storage import encode


def print_quotes(read: Quotes, chosen: Quotes, selection: str) -> None:
    total = len(read) + sum(read.dropped.values())
    day = f", date {read.date}" if read.date else ""
    print(f"Read {total:,} options from {read.source}: {len(read):,} usable. Spot {read.spot:.8g}{day}.")
    for note in read.notes:
        print(f"  {note}")
    nodes = read.table.unique("expiry").sort("expiry")
    shown = nodes[np.unique(np.linspace(0, len(nodes) - 1, 5).round().astype(int))]
    rates = (f"{-np.log(d) / t:.2%} at {t:.2g}y" for t, d in shown.select("expiry", "discount").rows())
    print(f"  Zero rates: {', '.join(rates)}.")
    if read.dropped:
        print(f"Dropped: {describe(read.dropped)}.")
    if left := {reason: count for reason, count in chosen.dropped.items() if reason not in read.dropped}:
        print(f"Not selected: {describe(left)}.")
    print(
        f"Fitting {len(chosen):,} quotes at {chosen.table['expiry'].n_unique()} expiries ({selection}).\n",
        flush=True,
    )


def errors(fit: Fit) -> dict[str, float]:
    table = fit.residuals
    price = (table["model_price"] - table["price"]).to_numpy()
    vol = 100 * (table["model_vol"] - table["implied_vol"]).to_numpy()
    vol = vol[np.isfinite(vol)] if np.isfinite(vol).any() else vol
    return {
        "mse": fit.mse,
        "price_rmse": float(np.sqrt(fit.mse)),
        "price_max": float(np.abs(price).max()),
        "vol_points_rmse": float(np.sqrt(np.mean(vol**2))),
        "vol_points_max": float(np.abs(vol).max()),
    }


_LABELS = {
    "mse": "price MSE",
    "price_rmse": "price RMSE",
    "price_max": "price, largest error",
    "vol_points_rmse": "vol points RMSE",
    "vol_points_max": "vol points, largest error",
}


def print_fits(fits: Mapping[str, Fit]) -> None:
    cells = [{row["name"]: _cell(row) for row in fit.parameters.iter_rows(named=True)} for fit in fits.values()]
    names = sorted(dict.fromkeys(name for column in cells for name in column), key=lambda name: "." in name)
    rows = [[name, *(column.get(name, "") for column in cells)] for name in names]
    measured = [errors(fit) for fit in fits.values()]
    rows += [[""], *([label, *(f"{each[key]:.5g}" for each in measured)] for key, label in _LABELS.items())]
    rows.append(["converged", *("yes" if fit.converged else "NO" for fit in fits.values())])
    print_table(["", *fits], rows)


def _cell(row: Mapping[str, Any]) -> str:
    return f"{row['value']:.5g} " + (f"+/- {row['stderr']:.2g}" if row["status"] == "fitted" else f"({row['status']})")


def as_json(read: Quotes, chosen: Quotes, fits: Mapping[str, Fit]) -> Any:
    quotes = {name: getattr(chosen, name) for name in ("source", "date", "spot", "dropped", "notes", "warnings")}
    results = [
        {
            "name": name,
            "converged": fit.converged,
            **errors(fit),
            "parameters": fit.parameters.to_dicts(),
            "warnings": fit.warnings,
            "model": encode(fit.model),
        }
        for name, fit in fits.items()
    ]
    return to_json({"quotes": {**quotes, "usable": len(read), "fitted": len(chosen)}, "fits": results})
