"""`write_report`: one self-contained HTML page about a fit, or about a book's risk."""

from collections.abc import Callable
from html import escape

import polars as pl
from matplotlib.figure import Figure

from jaxsir.calibration.result.error_matrices import TITLE, error_matrices
from jaxsir.calibration.result.fit import Fit
from jaxsir.calibration.result.metrics import compared_as, errors, label_of
from jaxsir.calibration.result.overview import split, without_nodes
from jaxsir.core.files import PathLike, check_writable
from jaxsir.core.html import html_image, html_list, html_matrix, html_table, write_page
from jaxsir.models.steps import Steps
from jaxsir.report.plots import (
    expiry_labels,
    plot_clock,
    plot_curve,
    plot_quotes,
    plot_residuals,
    plot_smiles,
    plot_steps,
)
from jaxsir.report.risk_page import write_risk_page
from jaxsir.report.surface import plot_forward_smile, plot_surface
from jaxsir.risk.result import Risk
from jaxsir.risk.scenarios import ladder_of

_DESCRIPTIONS: dict[Callable[[Fit, Figure], Figure], str] = {
    plot_surface: "The model's volatility surface over strike and expiry",
    plot_forward_smile: "The smile of options that start in the future, beside today's",
    plot_smiles: "Model and market implied volatilities by strike, for each expiry",
    plot_residuals: "Errors in implied volatility over strike and expiry",
    plot_clock: "The speed of business time over the days ahead",
    plot_curve: "Model and market zero rates by maturity",
    plot_steps: "The short rate's piecewise constant volatility over time",
    plot_quotes: "The model's values beside the quotes",
}
"""The text that stands in for each plot where it cannot be seen."""


def write_report(fit: Fit | Risk, path: PathLike) -> None:
    """Write a fit's parameters, errors, warnings and plots as one HTML page. It needs no network and runs no script.

    The page of a `Risk` has the totals, the ladder of `scenarios` as a heat map, the buckets and the positions. It
    shows no account numbers.

    Args:
        fit: a result of `calibrate`, `load_fit` or `risk`.
        path: the file, which is written whole or not at all.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> smile = pl.DataFrame({"years": 1.0, "strike": [90, 100, 110], "implied_vol": [0.21, 0.2, 0.19]})
        >>> quotes = js.read_quotes(smile, spot=100.0, curve=0.03, dividend=0.0)
        >>> fit = js.calibrate("bs", quotes)
        >>> js.write_report(fit, "fit.html")
    """
    if not isinstance(fit, Fit | Risk):
        raise TypeError(f"fit is of type {type(fit).__name__}: pass the result of calibrate, load_fit or risk.")
    check_writable(path)
    if isinstance(fit, Risk):
        write_risk_page(fit, path, None if fit._holdings is None else ladder_of(fit._holdings), None)
        return
    title = f"{fit.model.label}, fitted to {fit.source}"
    figures = {label_of(name): f"{value:.5g}" for name, value in errors(fit.residuals).items()}
    if fit.inside_spread is not None:
        figures[f"{compared_as(fit.residuals) or 'prices'} inside bid and ask"] = f"{fit.inside_spread:.1%}"
    day = f" of {fit.date}" if fit.date else ""
    listed, ranges = split(fit.parameters)
    correlations = without_nodes(fit.correlations) if ranges else fit.correlations
    parts = [
        f"<h1>{escape(title)}</h1>",
        f"<p>{len(fit.residuals):,} quotes{day}, with the loss “{escape(fit.loss)}”. "
        f"The fit has {'converged' if fit.converged else '<strong>not converged</strong>'}.</p>",
        html_list(fit.warnings, "warnings"),
        html_table(pl.DataFrame({"error": list(figures), "value": list(figures.values())})),
        "<h2>Parameters</h2>",
        html_table(listed) if len(listed) else "",
        html_list([f"{name}: {text}" for name, text in ranges.items()]),
    ]
    if fit.parameters["stderr"].is_not_null().any():
        parts += [
            "<p>The standard errors are linearised, and assume that the model is right and that the quotes' errors are "
            "independent. If the errors plotted below form a pattern, the standard errors are too small. The next "
            "table gives the correlations between the estimates.</p>",
            html_table(correlations.with_columns(pl.col(pl.Float64).round(2))),
        ]
    if "arbitrage" in fit.residuals.columns:
        parts += ["<h2>Surfaces</h2>", _image(plot_surface, fit)]
        if fit.model.equity_dynamics.factors:
            parts += ["<h2>Forward smile</h2>", _image(plot_forward_smile, fit)]
        if len(left_out := fit.residuals.filter("arbitrage")):
            shown = "expiry", "strike", "call", "bid", "ask", "model_price", "line"
            parts += ["<h2>Quotes that hold an arbitrage</h2>", html_table(_dated(left_out.select(shown), fit))]
    if "model_vol" in fit.residuals.columns:
        parts += ["<h2>Smiles</h2>", _image(plot_smiles, fit), "<h2>Errors</h2>", _image(plot_residuals, fit)]
        parts += [html_table(_dated(fit.errors_by("expiry"), fit)), html_table(fit.errors_by("moneyness"))]
        if fit.model.equity_dynamics.clock is not None:
            parts += ["<h2>Clock</h2>", _image(plot_clock, fit)]
        parts += ["<h2>Curve</h2>", _image(plot_curve, fit)]
    else:
        for contracts, matrix in error_matrices(fit.residuals).items():
            parts += [f"<h2>{contracts}: {TITLE}</h2>", html_matrix(matrix)]
        if any(isinstance(part, Steps) for part in fit.model.nested()):
            parts += ["<h2>Volatility of the short rate</h2>", _image(plot_steps, fit)]
        parts += ["<h2>Quotes</h2>", _image(plot_quotes, fit), html_table(fit.residuals)]
    dropped = pl.DataFrame({"left out": list(fit.dropped), "quotes": list(fit.dropped.values())})
    parts += [
        "<h2>What was read</h2>",
        html_list(fit.notes),
        html_table(dropped) if fit.dropped else "<p>No quote was left out.</p>",
    ]
    write_page(path, title, parts)


def _dated(table: pl.DataFrame, fit: Fit) -> pl.DataFrame:
    """Return the table with the years in its column `expiry` replaced by the labels that the plots use."""
    labels = expiry_labels(fit.residuals)
    return table.with_columns(pl.col("expiry").replace_strict(labels, return_dtype=pl.String))


def _image(plot: Callable[[Fit, Figure], Figure], fit: Fit) -> str:
    """Return the HTML image of one plot of the fit, with its alternative text."""
    return html_image(plot(fit, Figure()), _DESCRIPTIONS[plot])
