"""Fit the rates to the rate market first, and the stock to its options second.

Equity options barely identify a rate model, so this takes the curve as given, fits the rate's dynamics to caps or
swaptions, and holds those while it fits the chain. Without arguments it runs on the simulated files in data/.
"""

import argparse
from pathlib import Path

import numpy as np

import jaxsir as js

DATA = Path(__file__).parents[1] / "data"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--curve", default=DATA / "simulated_curve.csv", help="zero rates or discount factors")
    parser.add_argument("--caps", default=DATA / "simulated_caps.csv", help="cap, floor or swaption quotes")
    parser.add_argument("--chain", default=DATA / "simulated_chain.csv", help="an option chain")
    parser.add_argument("--date", help="the day to take from a curve file of many days")
    parser.add_argument("--rates", default="hull-white", help="hull-white, stochastic-mean, drifting-mean or cir")
    parser.add_argument("--equity", default="heston", help="bs or heston")
    parser.add_argument("--out", help="where to save the final fit")
    arguments = parser.parse_args()

    try:
        curve = js.read_curve(arguments.curve, date=arguments.date)
        print(f"1. The curve: {len(curve.times)} nodes, {js.zero_rate(curve, 1.0):.2%} at one year.\n")

        rate_fit = js.calibrate(arguments.rates, js.read_rate_quotes(arguments.caps, curve=curve))
        print(f"2. {rate_fit}\n   Price RMSE: {1e4 * np.sqrt(rate_fit.mse):.2f} bp of notional.\n")

        # The rates keep their dynamics, but are shifted again, to the discount factors that the chain itself implies.
        quotes = js.read_quotes(arguments.chain).select_default()
        fit = js.calibrate(arguments.equity, quotes, rates=rate_fit.model)
        print(f"3. {fit}")
        if arguments.out:
            fit.save(arguments.out)
    except (ValueError, OSError) as error:
        raise SystemExit(f"Error: {error}") from None


if __name__ == "__main__":
    main()
