"""`plot_surface`."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jaxsir.calibration.fit import Fit
from jaxsir.contracts.stock import European
from jaxsir.models.component import Part
from jaxsir.pricing.curves import discount, forward, local_vol
from jaxsir.pricing.implied_vol import implied_vol
from jaxsir.pricing.prices import price
from jaxsir.report.plots import canvas, chain_of

_TIMES, _STRIKES = 160, 81


def plot_surface(fit: Fit, figure: Figure | None = None) -> Figure:
    """The model's implied volatility over strike and expiry, beside any local volatility. Dots mark the quotes.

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
    if model.motion.surface is not None:
        panels["Local volatility (%)"] = slice(None), 100 * np.asarray(local_vol(model, t, strikes))

    figure = canvas(figure, 5.5 * len(panels), 4.5)
    for axes, title in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        shown, values = panels[title]
        low = max(np.nanmin(values), 0.1)
        scale = LogNorm(low, max(np.nanmax(values), 1.2 * low))
        mesh = axes.pcolormesh(across[0, shown], t[shown, 0], values, cmap="viridis", norm=scale, rasterized=True)
        axes.plot(moneyness, expiry, ".", color="white", markersize=1, alpha=0.5)
        axes.set(title=title, xlabel="ln(strike/forward) / sqrt(years)", ylabel="Years", yscale="log")
        axes.yaxis.set_major_formatter("{x:g}")
        figure.colorbar(mesh, ticks=LogLocator(subs=(1, 1.5, 2, 3, 5, 7)), format="{x:g}").minorticks_off()
    return figure
