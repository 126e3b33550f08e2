"""From today's markets to the risk of a five-year autocallable, under a local volatility that reprices the chain.

The rates are fitted to caps or swaptions, the correlation is a choice, and the local volatility is fitted given both.
The note is then valued with and without stochastic rates. Without arguments it runs on the simulated files in data/.
The first run takes about two minutes, most of it to compile. Later runs find those programs in the cache.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import polars as pl

import jaxsir as js

DATA = Path(__file__).parents[1] / "data"
NOTIONAL = 100.0


def autocallable(initial: float) -> js.Autocallable:
    """Return a note that ends in the first year that the stock reaches `initial`, with a coupon for each year."""
    return js.Autocallable(initial=initial, times=[1.0, 2.0, 3.0, 4.0, 5.0], coupon=0.07, protection=0.6, memory=True)


def vega_by_expiry(fit: js.Fit, quotes: js.Quotes, note: js.Autocallable, method: js.MonteCarlo) -> pl.DataFrame:
    """The change in the note's value if all quotes of one expiry rise by a volatility point."""
    vols = quotes.table["implied_vol"].to_numpy()
    black = js.BlackScholes(spot=quotes.spot, sigma=vols, rates=quotes.curve, dividend=quotes.dividend)
    vega = (
        fit.quote_risk(note, NOTIONAL, method)
        * jax.device_get(js.greeks(black, quotes.contracts, sensitivities=False).vega)
        / 100
    )
    return quotes.table.with_columns(vega=vega).group_by("expiry").agg(pl.col("vega").sum()).sort("expiry")


def print_greeks(fits: dict[str, js.Fit], note: js.Autocallable, method: js.MonteCarlo) -> None:
    print("4. The note, per 100. Delta and gamma are for 1% of the spot, vega for a point and rho for a basis point.")
    print(f"{'rates':<15}{'value':>9}{'error':>8}{'delta':>9}{'gamma':>9}{'vega':>9}{'rho':>9}{'theta':>9}")
    for name, fit in fits.items():
        greeks, step = js.greeks(fit.model, note, method, sensitivities=False), note.initial / 100
        value, error = (NOTIONAL * x for x in js.estimate(fit.model, note, method))
        figures = greeks.delta * step, greeks.gamma * step**2, greeks.vega / 100, greeks.rho / 1e4, greeks.theta
        print(f"{name:<15}{value:>9.3f}{error:>8.3f}", *(f"{NOTIONAL * x:>8.4f}" for x in figures))


def print_vegas(tables: dict[str, pl.DataFrame]) -> None:
    print(f"\n5. Its vega to the quotes of each expiry, per point.\n{'years':>8}", *(f"{name:>14}" for name in tables))
    expiries = tables["stochastic"]["expiry"]
    for years, *vegas in zip(expiries, *(table["vega"] for table in tables.values()), strict=True):
        print(f"{years:>8.3f}", *(f"{vega:>14.4f}" for vega in vegas))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--curve", default=DATA / "simulated_curve.csv", help="zero rates or discount factors")
    parser.add_argument("--caps", default=DATA / "simulated_caps.csv", help="cap, floor or swaption quotes")
    parser.add_argument("--chain", default=DATA / "simulated_chain.csv", help="an option chain")
    parser.add_argument("--date", help="the day to take from a curve file of many days")
    parser.add_argument("--rho", type=float, default=0.3, help="the correlation of the stock and the rate")
    parser.add_argument("--paths", type=int, default=100_000, help="gamma needs many")
    arguments = parser.parse_args()
    js.enable_cache()

    try:
        curve = js.read_curve(arguments.curve, date=arguments.date)
        print(f"1. The curve: {len(curve.times)} nodes, {js.zero_rate(curve, 5.0):.2%} at five years.\n")

        rate_fit = js.calibrate("hull-white", js.read_rate_quotes(arguments.caps, curve=curve))
        print(f"2. {rate_fit}\n")

        # The rates keep their dynamics, but are shifted again, to the discount factors that the chain itself implies.
        quotes = js.read_quotes(arguments.chain).select_default()
        # Rates without volatility are deterministic. Both cases then share all compiled programs.
        still = rate_fit.model.replace(rates=rate_fit.model.rates.replace(eta=0.0))
        fits = {
            name: js.calibrate("local-vol", quotes, rates=rates, correlated=True, fixed={"rho_sr": arguments.rho})
            for name, rates in (("deterministic", still), ("stochastic", rate_fit.model))
        }
    except (ValueError, OSError) as error:
        raise SystemExit(f"Error: {error}") from None
    print("3.", *fits.values(), "", sep="\n")

    note, method = autocallable(quotes.spot), js.MonteCarlo(paths=arguments.paths, key=jax.random.key(0))
    with ThreadPoolExecutor(1) as background:  # it compiles the risk to the quotes while the Greeks compile here
        tables = background.map(lambda fit: vega_by_expiry(fit, quotes, note, method), fits.values())
        print_greeks(fits, note, method)
    print_vegas(dict(zip(fits, tables, strict=True)))


if __name__ == "__main__":
    main()
