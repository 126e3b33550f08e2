"""Plots of a model's volatilities beyond its quotes: the whole surface, and the forward smile."""

import jax
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from jaxsir.calibration.result.fit import Fit
from jaxsir.contracts.stock import European, ForwardStart
from jaxsir.methods.monte_carlo.method import MonteCarlo
from jaxsir.models.component import Part
from jaxsir.pricing.curves import discount, forward, local_vol
from jaxsir.pricing.implied_vol import implied_vol
from jaxsir.pricing.prices import price
from jaxsir.report.plots import MARKET, MODEL, canvas, chain_of

_TIMES, _STRIKES = 160, 81  # the size of the grid on which a surface is drawn
_PATHS = 100_000  # the paths that simulate the forward smile


def plot_surface(fit: Fit, figure: Figure | None = None) -> Figure:
    """Plot the model's implied volatility over strike and expiry, beside any local volatility or leverage.

    Dots mark the quotes.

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
        >>> js.plot_surface(fit).savefig("surface.png")
    """
    table, model = chain_of(fit), fit.model
    expiry = table["expiry"].to_numpy()
    moneyness = np.log((table["strike"] / table["forward"]).to_numpy()) / np.sqrt(expiry)
    t = np.geomspace(expiry.min() / 1.5, expiry.max() * 1.2, _TIMES)[:, None]
    across = np.linspace(min(moneyness.min(), -0.1), max(moneyness.max(), 0.1), _STRIKES)[None]
    forwards = np.asarray(forward(model, t))
    strikes = forwards * np.exp(across * np.sqrt(t))
    # Under cash dividends every four options take a solve, so only some rows and columns are priced.
    some = slice(None, None, 4 if Part.CASH_DIVIDENDS in model.parts else 1)
    terms = {"strike": strikes[some, some], "expiry": t[some], "call": across[:, some] >= 0}
    prices = np.asarray(price(model, European(**terms)))
    vols = implied_vol(prices, forward=forwards[some], discount=discount(model, t[some]), **terms)
    # A price near its method's error would show that error as a volatility.
    panels = {
        "Implied volatility (%)": (some, np.where(prices > 1e-8 * forwards[some], 100 * np.asarray(vols), np.nan))
    }
    if model.equity_dynamics.surface is not None and model.equity_dynamics.factors:
        panels["Leverage"] = slice(None), np.asarray(model.equity_dynamics.surface.at(t[:, 0], np.log(strikes)))
    elif model.equity_dynamics.surface is not None:
        panels["Local volatility (%)"] = slice(None), 100 * np.asarray(local_vol(model, t, strikes))

    figure = canvas(figure, 5.5 * len(panels), 4.5)
    for axes, title in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        shown, values = panels[title]
        low = max(np.nanmin(values), 0.1)
        high = max(np.nanmax(values), 1.2 * low)
        scale = LogNorm(low, high)
        mesh = axes.pcolormesh(across[0, shown], t[shown, 0], values, cmap="viridis", norm=scale, rasterized=True)
        axes.plot(moneyness, expiry, ".", color="white", markersize=1, alpha=0.5)
        axes.set(title=title, xlabel="ln(strike/forward) / sqrt(years)", ylabel="Years", yscale="log")
        axes.yaxis.set_major_formatter("{x:g}")
        figure.colorbar(mesh, ticks=np.geomspace(low, high, 6), format="{x:.3g}").minorticks_off()
    return figure


def plot_forward_smile(fit: Fit, figure: Figure) -> Figure:
    """Draw the simulated smile of options that start in the future, beside today's quotes of the same life."""
    table, model = chain_of(fit), fit.model
    expiries = np.unique(table["expiry"].to_numpy())
    life = expiries[abs(expiries - min(expiries[-1] / 4, 0.5)).argmin()]
    start, today = min(max(expiries[-1] - life, life), 1.0), table.filter(expiry=life)
    times, across = np.array([start, start + life]), np.linspace(-0.35, 0.25, 21) * np.sqrt(life)
    start_forward, end_forward = np.asarray(forward(model, times))
    start_discount, end_discount = np.asarray(discount(model, times))
    growth = end_forward / start_forward
    moneyness = growth * np.exp(across)
    options = ForwardStart(moneyness=moneyness, start=start, expiry=start + life, call=across >= 0)
    prices = price(model, options, MonteCarlo(paths=_PATHS, key=jax.random.key(0))) / (start_forward * start_discount)
    vols = implied_vol(
        prices, forward=growth, discount=end_discount / start_discount, strike=moneyness, expiry=life, call=across >= 0
    )

    axes = canvas(figure, 7.0, 4.0).subplots()
    axes.plot(100 * today["strike"] / today["forward"], 100 * today["implied_vol"], ".", color=MARKET, label="Today")
    axes.plot(100 * np.exp(across), 100 * np.asarray(vols), color=MODEL, label=f"Starting in {365 * start:.0f} days")
    axes.set(title=f"Options of {365 * life:.0f} days", xlabel="Strike (% of the forward)", ylabel="Volatility (%)")
    axes.legend()
    return figure
