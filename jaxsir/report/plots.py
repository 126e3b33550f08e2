"""Plots of a fit. Each draws on the matplotlib figure that it is given, or on a new one of pyplot's, and returns it."""

import collections
import math
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from jaxsir.calibration.result.fit import Fit
from jaxsir.market.rates.terms import IS_SWAPTION
from jaxsir.pricing.curves import zero_rate
from jaxsir.pricing.implied_vol import table_vols

MARKET, MODEL = "#1f77b4", "#d62728"


def canvas(figure: Figure | None, width: float, height: float) -> Figure:
    """Return the figure, or a new one of pyplot's, with that size in inches and a constrained layout."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def chain_of(fit: Fit) -> pl.DataFrame:
    """Return the residuals of a fit to an option chain, and raise a ValueError for a fit to rates."""
    if "model_vol" not in fit.residuals.columns:
        raise ValueError("This plot needs a fit to an option chain. For a fit to rates use plot_quotes.")
    return fit.residuals


def expiry_labels(table: pl.DataFrame) -> dict[float, str]:
    """Return a distinct label for each expiry in years: its date, where that is known, and the time that is left.

    The table needs the columns `expiry` and `expiry_date`.
    """
    expiries = table.select("expiry", "expiry_date").unique("expiry", keep="first").rows()

    def label(years: float, day: object, decimals: int) -> str:
        days = f"{365 * years:.{decimals}f}"
        span = f"{days} day{'' if days == '1' else 's'}" if years < 1 or decimals else f"{years:.1f} years"
        return span if day is None else f"{day} ({span})"

    # Options that settle at the open and at the close of one day differ only in a fraction of a day.
    counts = collections.Counter(label(years, day, 0) for years, day in expiries)
    return {years: label(years, day, 0 if counts[label(years, day, 0)] == 1 else 2) for years, day in expiries}


def plot_smiles(fit: Fit, figure: Figure | None = None) -> Figure:
    """Plot the model's implied volatilities against the market's bid and ask, with one panel per expiry.

    Args:
        fit: a result of `calibrate` or `load_fit`.
        figure: a matplotlib figure to draw on, in place of a new one.

    Returns:
        A matplotlib figure, which pyplot does not manage. A notebook shows it, and `savefig` writes it.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> smile = pl.DataFrame({"years": 1.0, "strike": [90, 100, 110], "implied_vol": [0.21, 0.2, 0.19]})
        >>> quotes = js.read_quotes(smile, spot=100.0, curve=0.03, dividend=0.0)
        >>> fit = js.calibrate("bs", quotes)
        >>> js.plot_smiles(fit).savefig("smiles.png")
    """
    table = chain_of(fit)
    table = table.with_columns(**{f"{side}_vol": table_vols(table[side].to_numpy(), table) for side in ("bid", "ask")})
    expiries, labels = table.partition_by("expiry", maintain_order=True), expiry_labels(table)
    across = min(len(expiries), 4)
    down = math.ceil(len(expiries) / across)
    figure = canvas(figure, max(3.0 * across, 6), 2.3 * down + 0.9)
    for i, rows in enumerate(expiries):
        axes = figure.add_subplot(down, across, i + 1)
        strike, vols = rows["strike"], rows.select(pl.col("bid_vol", "ask_vol", "implied_vol", "model_vol") * 100)
        # A bid below the intrinsic value has no volatility; its bar starts from the midpoint.
        axes.vlines(
            strike,
            vols["bid_vol"].fill_nan(None).fill_null(vols["implied_vol"]),
            vols["ask_vol"],
            MARKET,
            alpha=0.5,
            label="Bid to ask",
        )
        axes.plot(strike, vols["implied_vol"], ".", color=MARKET, markersize=3, label="Market")
        axes.plot(strike, vols["model_vol"].replace(0.0, np.nan), color=MODEL, linewidth=1.2, label="Model")
        axes.set_title(labels[rows["expiry"][0]], fontsize=10)
        axes.locator_params(axis="x", nbins=4)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.supxlabel("Strike", fontsize=11)
    figure.supylabel("Implied volatility (%)", fontsize=11)
    return figure


def plot_residuals(fit: Fit, figure: Figure | None = None) -> Figure:
    """Plot a map of the model's implied volatility less the market's, over strike and expiry.

    Args:
        fit: a result of `calibrate` or `load_fit`.
        figure: a matplotlib figure to draw on, in place of a new one.

    Returns:
        A matplotlib figure, which pyplot does not manage. A notebook shows it, and `savefig` writes it.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> smile = pl.DataFrame({"years": 1.0, "strike": [90, 100, 110], "implied_vol": [0.21, 0.2, 0.19]})
        >>> quotes = js.read_quotes(smile, spot=100.0, curve=0.03, dividend=0.0)
        >>> fit = js.calibrate("bs", quotes)
        >>> js.plot_residuals(fit).savefig("residuals.png")
    """
    table, figure = chain_of(fit), canvas(figure, 8, 4.5)
    axes, error = figure.add_subplot(), 100 * (table["model_vol"] - table["implied_vol"]).to_numpy()
    reach = max(float(np.nanquantile(np.abs(error), 0.95)), 1e-6)
    colours: dict[str, Any] = {"cmap": "coolwarm", "vmin": -reach, "vmax": reach}
    points = axes.scatter(
        100 * table["strike"] / table["forward"], table["expiry"], c=error, s=16, marker="s", **colours
    )
    axes.set(xlabel="Strike (% of the forward)", ylabel="Expiry (years)", yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    figure.colorbar(points, label="Model less market (volatility points)", extend="both")
    return figure


def plot_curve(fit: Fit, figure: Figure | None = None) -> Figure:
    """Plot the model's zero rates against those of the quotes.

    Args:
        fit: a result of `calibrate` or `load_fit`.
        figure: a matplotlib figure to draw on, in place of a new one.

    Returns:
        A matplotlib figure, which pyplot does not manage. A notebook shows it, and `savefig` writes it.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> smile = pl.DataFrame({"years": 1.0, "strike": [90, 100, 110], "implied_vol": [0.21, 0.2, 0.19]})
        >>> quotes = js.read_quotes(smile, spot=100.0, curve=0.03, dividend=0.0)
        >>> fit = js.calibrate("bs", quotes)
        >>> js.plot_curve(fit).savefig("curve.png")
    """
    nodes, figure = chain_of(fit).unique("expiry").sort("expiry"), canvas(figure, 8, 3.5)
    axes, times = figure.add_subplot(), nodes["expiry"].to_numpy()
    fine = np.union1d(np.linspace(0, times[-1], 200), times)
    axes.plot(times, -100 * np.log(nodes["discount"].to_numpy()) / times, "o", color=MARKET, label="Market")
    axes.plot(fine, 100 * zero_rate(fit.model, fine), color=MODEL, label="Model")
    axes.set(xlabel="Maturity (years)", ylabel="Zero rate (%)")
    axes.legend()
    return figure


def plot_clock(fit: Fit, figure: Figure | None = None) -> Figure:
    """Plot the speed of business time up to each node of the clock. At 1 it keeps pace with the calendar."""
    clock, figure = fit.model.equity_dynamics.clock, canvas(figure, 8, 3.5)
    axes, days = figure.add_subplot(), 365 * np.asarray(clock.times)
    axes.stairs(clock.speeds, np.r_[0.0, days], baseline=None, color=MODEL, linewidth=1.5)
    axes.axhline(1.0, color="grey", linewidth=0.8)
    axes.set_xscale("symlog", linthresh=10, linscale=0.3)
    axes.set(xlabel="Days from today", ylabel="Speed", xlim=(0, max(days[-1], 1.0)), ylim=(0, None))
    axes.xaxis.set_major_formatter("{x:g}")
    return figure


def plot_steps(fit: Fit, figure: Figure | None = None) -> Figure:
    """Plot the piecewise constant volatility of the short rate, which keeps its last value after the last node."""
    steps, figure = fit.model.short_rate.dynamics.eta, canvas(figure, 8, 3.5)
    edges = np.r_[0.0, steps.times, 1.2 * steps.times[-1]][: len(steps.values) + 1]
    axes = figure.add_subplot()
    axes.stairs(1e4 * np.asarray(steps.values), edges, baseline=None, color=MODEL, linewidth=1.5)
    axes.set(xlabel="Years from today", ylabel="eta (bp)", xlim=(0, None), ylim=(0, None))
    return figure


def _plot_by_expiry(table: pl.DataFrame, figure: Figure | None) -> Figure:
    """Plot the market's and the model's normal volatilities of swaptions by tenor, with one panel per expiry.

    The table needs the columns `start`, `maturity`, `normal_vol` and `model_normal_vol`.
    """
    expiries = table.with_columns(tenor=pl.col("maturity") - pl.col("start")).sort("start").partition_by("start")
    across = min(len(expiries), 4)
    down = math.ceil(len(expiries) / across)
    figure = canvas(figure, max(3.0 * across, 6), 2.0 * down + 0.9)
    for i, rows in enumerate(expiries):
        axes = figure.add_subplot(down, across, i + 1, sharey=figure.axes[0] if i else None)
        axes.plot(rows["tenor"], 1e4 * rows["normal_vol"], "o", color=MARKET, fillstyle="none", label="Market")
        axes.plot(rows["tenor"], 1e4 * rows["model_normal_vol"], "x", color=MODEL, label="Model")
        axes.set_title(f"Expiry {rows['start'][0]:.3g} years", fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    figure.supxlabel("Tenor (years)", fontsize=11)
    figure.supylabel("Normal volatility (bp)", fontsize=11)
    return figure


def plot_quotes(fit: Fit, figure: Figure | None = None) -> Figure:
    """Plot a fit to a curve, or to caps and swaptions, against the quotes that it was fitted to.

    Args:
        fit: a result of `calibrate` or `load_fit`.
        figure: a matplotlib figure to draw on, in place of a new one.

    Returns:
        A matplotlib figure, which pyplot does not manage. A notebook shows it, and `savefig` writes it.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> table = pl.DataFrame({"maturity": [2, 5, 10], "period": 0.25, "normal_vol": [0.0095, 0.0088, 0.008]})
        >>> caps = js.read_rate_quotes(table, curve=0.03)
        >>> fit = js.calibrate("hull-white", caps)
        >>> js.plot_quotes(fit).savefig("quotes.png")
    """
    table = fit.residuals
    if "model_vol" in table.columns:
        raise ValueError("This plot needs a fit to rates. For a fit to an option chain use plot_smiles.")
    if "type" in table.columns and table.select(IS_SWAPTION.all() & (pl.len() > 2 * pl.col("start").n_unique())).item():
        return _plot_by_expiry(table, figure)
    if "normal_vol" in table.columns:
        name, scale, label = "normal_vol", 1e4, "Normal volatility (bp)"
    else:
        name, scale, label = "zero_rate", 100, "Zero rate (%)"
    figure = canvas(figure, 8, 4)
    axes = figure.add_subplot()
    along = "maturity" if table["maturity"].round(6).n_unique() > 1 or "start" not in table.columns else "start"
    axes.plot(table[along], scale * table[name], "o", color=MARKET, fillstyle="none", label="Market")
    axes.plot(table[along], scale * table[f"model_{name}"], "x", color=MODEL, label="Model")
    axes.set(xlabel=f"{'Maturity' if along == 'maturity' else 'Expiry'} (years)", ylabel=label)
    axes.legend()
    return figure
