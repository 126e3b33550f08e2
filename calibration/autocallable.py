"""From today's markets to the risk of autocallables on one index and on the worse of two.

The rates are fitted to swaptions or caps, the correlations are a choice, and each chain is fitted given both. A note on
one index is valued under a local volatility, with and without stochastic rates. A note on the worse of two is valued
under stochastic-local volatilities, against the three inputs that no vanilla option identifies.

Without arguments it runs on the simulated files in data/. The first run takes about five minutes, most of it to
compile. Later runs find those programs in the cache.
"""

import argparse
import functools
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


def print_worst_of(chains: list[js.Quotes], rates: js.Shifted, inputs: dict[str, float], method: js.MonteCarlo) -> None:
    """Print the value of a note on the worse of two indices, as each of the `inputs` moves and the others stay."""
    spots = [quotes.spot for quotes in chains]
    note = js.Autocallable(initial=spots, times=[1.0, 2.0, 3.0], coupon=0.1, protection=0.6, memory=True)

    @functools.cache
    def fitted(mixing: float, rho_sr: float) -> list[js.Fit]:
        fit = functools.partial(
            js.calibrate, "stochastic-local-vol", mixing=mixing, rates=rates, fixed={"rho_sr": rho_sr}
        )
        with ThreadPoolExecutor() as pool:
            return list(pool.map(fit, chains))

    print("\n6. A three-year note on the worse of two indices, per 100. Every row reprices both chains.")
    print(*(f"{name:>12}" for name in (*inputs, "value", "error", "inside spread")))
    moves = {"mixing": (0.0, 1.0), "rho_sr": (-inputs["rho_sr"],), "correlation": (0.5, 0.95)}
    for row in [inputs, *(inputs | {name: value} for name, values in moves.items() for value in values)]:
        fits = fitted(row["mixing"], row["rho_sr"])
        model = js.MultiAsset(assets=[fit.model for fit in fits], correlation=row["correlation"])
        value, error = (NOTIONAL * x for x in js.estimate(model, note, method))
        inside = " ".join("-" if fit.inside_spread is None else f"{fit.inside_spread:.1%}" for fit in fits)
        print(*(f"{x:>12.2f}" for x in row.values()), f"{value:>12.3f} {error:>12.3f} {inside:>13}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--curve", default=DATA / "simulated_curve.csv", help="zero rates or discount factors")
    parser.add_argument("--swaptions", "--caps", default=DATA / "simulated_swaptions.csv", help="or caps and floors")
    parser.add_argument("--chain", help="an option chain")
    parser.add_argument("--second-chain", help="that of another index on the same day, for the worst-of note")
    parser.add_argument("--date", help="the day to take from a curve file of many days")
    parser.add_argument("--rho", type=float, default=0.3, help="the correlation of the stock and the rate")
    parser.add_argument("--correlation", type=float, default=0.8, help="that of the two indices")
    parser.add_argument("--mixing", type=float, default=0.7, help="the share of Heston's xi that is kept")
    parser.add_argument("--paths", type=int, default=100_000, help="gamma needs many")
    arguments = parser.parse_args()
    if arguments.chain is None:
        arguments.chain = DATA / "simulated_chain.csv"
        arguments.second_chain = arguments.second_chain or DATA / "simulated_second_chain.csv"
    js.enable_cache()

    try:
        curve = js.read_curve(arguments.curve, date=arguments.date)
        print(f"1. The curve: {len(curve.times)} nodes, {js.zero_rate(curve, 5.0):.2%} at five years.\n")

        rate_fit = js.calibrate("hull-white", js.read_rate_quotes(arguments.swaptions, curve=curve))
        print(f"2. {rate_fit}\n")

        # The rates keep their dynamics, but are shifted again, to the discount factors that the chain itself implies.
        quotes = js.read_quotes(arguments.chain).select_default()
        second = arguments.second_chain and js.read_quotes(arguments.second_chain).select_default()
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
    if second:
        inputs = {"mixing": arguments.mixing, "rho_sr": arguments.rho, "correlation": arguments.correlation}
        print_worst_of([quotes, second], rate_fit.model, inputs, method)


if __name__ == "__main__":
    main()
