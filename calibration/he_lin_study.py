"""The out-of-sample study of He and Lin (2024): fit on Wednesday, price Thursday's calls.

Without files it runs on a simulated panel, drawn from Heston's model with Hull-White rates.
"""

import argparse
import datetime as dt
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxsir as js
from jaxsir.market.sample import DATE, MODEL, sample_chain


def write_simulated_panel(folder: Path, weeks: int) -> None:
    """Wednesdays and Thursdays along one simulated path of the stock and its variance."""
    days = np.array([7 * week + day for week in range(weeks) for day in (0, 1)])
    path = js.simulate(MODEL, days / 365, paths=1, key=jax.random.key(0))
    for i, day in enumerate(days.tolist()):
        model = MODEL.replace(spot=round(float(path.stock[0, i]), 2), v0=max(float(path.variance[0, i]), 0.005))
        date = DATE + dt.timedelta(days=day)
        (folder / f"{date}.csv").write_text(sample_chain(model, date, seed=i))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", help="chains of many days")
    parser.add_argument("--curve", help="a file of three-month bill rates, or one rate; needed with files")
    parser.add_argument("--model", action="append", help="repeat it; the default is the three models of the paper")
    parser.add_argument("--weeks", type=int, default=4, help="of the simulated panel")
    parser.add_argument("--folder", help="keep finished fits here, to resume")
    arguments = parser.parse_args()
    models = arguments.model or ["bs+vasicek", "bs+drifting-mean", "bs+stochastic-mean"]

    with tempfile.TemporaryDirectory() as scratch:
        sources, curve = arguments.files, arguments.curve
        if not sources:
            print("The panel is simulated; it is not market data.")
            write_simulated_panel(Path(scratch), arguments.weeks)
            sources, curve = scratch, curve or 0.045
        try:
            print(js.study(sources, models, protocol="he-lin", curve=curve, folder=arguments.folder))
        except (ValueError, OSError) as error:
            raise SystemExit(f"Error: {error}") from None


if __name__ == "__main__":
    main()
