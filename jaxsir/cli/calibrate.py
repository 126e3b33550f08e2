"""`jaxsir calibrate`."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxsir.cli import cache, options
from jaxsir.core.names import BAND, DEFAULT_MODEL, MIN_DAYS, MIXING, SIDE
from jaxsir.core.progress import progress

if TYPE_CHECKING:
    from jaxsir.models.registry import ModelClasses


def calibrate(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An option chain.")],
    model: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help=f"{options.EQUITY_NAMES} Repeat it to compare models.  [default: {DEFAULT_MODEL}]",
        ),
    ] = None,
    out: options.Out = None,
    report: options.Report = None,
    as_json: options.Json = False,
    rates: Annotated[
        Path | None, typer.Option(help="A saved rate model, as from calibrate-rates, to hold fixed.")
    ] = None,
    correlated: Annotated[
        bool, typer.Option("--correlated", help="Also fit the correlation of stock and rate.")
    ] = False,
    clock: options.Clock = False,
    spot: options.Spot = None,
    date: options.Date = None,
    expiry: options.Expiry = None,
    curve: options.Curve = None,
    curve_kind: options.CurveKind = None,
    basis: options.Basis = None,
    dividend: options.Dividend = None,
    exercise: options.Exercise = None,
    column: options.Columns = None,
    dayfirst: options.DayFirst = None,
    min_days: Annotated[float, typer.Option(help="Fit expiries at least this many days away.")] = MIN_DAYS,
    band: Annotated[float, typer.Option(help="Fit strikes with |ln(strike/forward)| <= BAND sqrt(years).")] = BAND,
    side: Annotated[str, typer.Option(help="Fit these options: otm, calls, puts or all.")] = SIDE,
    fix: options.Fix = None,
    loss: Annotated[
        str | None,
        typer.Option(
            help="The unit of the errors: price, vol, smile, relative or spread.  "
            "[default: price for bs and heston, spread for surfaces, smile for the others]"
        ),
    ] = None,
    robust: Annotated[bool, typer.Option("--robust", help="Let large errors count linearly.")] = False,
    starts: Annotated[int | None, typer.Option(help="How many starting points to polish.  [default: 3]")] = None,
    anneal: Annotated[bool, typer.Option("--anneal", help="Search by adaptive simulated annealing.")] = False,
    anchor: Annotated[bool, typer.Option(help="Reprice the market's discount factors and forwards exactly.")] = True,
    refine_exercise: Annotated[
        bool | None,
        typer.Option(
            "--refine-exercise/--no-refine-exercise",
            help="Take an American chain's premiums for early exercise from the fitted model.  "
            "[default: for surfaces, without cash dividends]",
            show_default=False,
        ),
    ] = None,
    mixing: Annotated[
        float | None,
        typer.Option(help=f"For stochastic-local-vol, the share of Heston's xi to keep.  [default: {MIXING}]"),
    ] = None,
) -> None:
    """Fit models to an option chain. The exit status is 3 if a fit has not converged."""
    import jaxsir as js

    cache.start_compiling()
    from jaxsir.cli import advice, summary
    from jaxsir.models.registry import parse_name

    held = None if rates is None else js.load_model(rates).short_rate
    names = list(dict.fromkeys(model or [DEFAULT_MODEL if held is None else "heston"]))
    parts = {name: parse_name(name) for name in names}
    linked = []
    if correlated:
        linked = _to_correlate(parts) if held is None else names
    options.check_outputs(context, "out", "report")
    fixed = options.fixed_values(fix)
    columns = options.pairs(column, "--column", "strike=Basispreis")
    with progress(f"Reading {file.name}"):
        read = js.read_quotes(
            file,
            spot=spot,
            date=date,
            expiry=expiry,
            curve=options.curve_of_kind(curve, curve_kind, basis),
            dividend=dividend,
            columns=columns,
            dayfirst=dayfirst,
            exercise=exercise,
        )
    try:
        quotes = read.select(days=(min_days, None), side=side, band=band)
    except ValueError as error:
        raise ValueError(f"{error} The selection is set by --min-days, --side and --band.") from None
    if not as_json:
        summary.print_quotes(read, quotes, f"side {side}, {min_days:g} days or more, |ln(K/F)| <= {band:g} sqrt(T)")

    settings: dict[str, Any] = {
        "fixed": fixed,
        "anchor": anchor,
        "rates": held,
        "clock": clock,
        "loss": loss,
        "robust": robust,
        "refine_exercise": refine_exercise,
        "warn": False,
    }
    settings |= {"starts": starts, "optimizer": js.AdaptiveAnnealing() if anneal else None}
    mixed = [name for name in names if parts[name][0].kind is js.StochasticLocalVol] or names  # the rest are compared
    fits = {
        name: js.calibrate(
            name, quotes, correlated=name in linked, mixing=mixing if name in mixed else None, **settings
        )
        for name in names
    }
    head = summary.about(read, quotes) if as_json else None
    summary.finish(fits, quotes.warnings, out, report, head, functools.partial(advice.next_command, context))


def _to_correlate(recipes: dict[str, tuple["ModelClasses", "ModelClasses | None"]]) -> list[str]:
    """Return the names of the models whose stock can be correlated with their rate, and raise if there is none.

    `recipes` holds each name's equity and rate classes. The other models stay uncorrelated, for comparison.
    """
    names = [
        name
        for name, (equity, rates) in recipes.items()
        if equity.kind.can_correlate() and rates is not None and not rates.kind.follows_variance
    ]
    if not names:
        raise ValueError(
            "--correlated needs a model that has rho_sr, with a random rate of its own, such as heston+vasicek."
        )
    return names
