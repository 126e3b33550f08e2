"""A QuantLib script that fits Heston to a historicaloptiondata file.

`python -m benchmarks.peer_script FILE ENGINE`
"""

import csv
import datetime as dt
import sys
from collections import defaultdict

import numpy as np
import QuantLib as ql

from benchmarks import peer

START = [0.02, 2.0, 0.04, 0.6, -0.6]

if __name__ == "__main__":
    mids: dict[int, dict[float, dict[str, float]]] = defaultdict(lambda: defaultdict(dict))
    with open(sys.argv[1]) as file:
        for row in csv.DictReader(file):
            expiry, today = (
                dt.datetime.strptime(row[name].split()[0], "%m/%d/%Y") for name in ("expiration", "quotedate")
            )
            spot = float(row["underlying_last"])
            if float(row["bid"]) > 0 and (expiry - today).days >= 7:
                mids[(expiry - today).days][float(row["strike"])][row["type"]] = (
                    float(row["bid"]) + float(row["ask"])
                ) / 2

    table = defaultdict(list)
    for days, strikes in mids.items():
        gaps = [(k, x["call"] - x["put"]) for k, x in strikes.items() if len(x) == 2 and abs(k / spot - 1) < 0.3]
        slope, level = np.polyfit(*np.transpose(gaps), 1)
        t, discount, forward = days / 365, -slope, -level / slope
        for k, x in strikes.items():
            side, kind = ("call", ql.Option.Call) if k >= forward else ("put", ql.Option.Put)
            if side in x and abs(np.log(k / forward)) <= 0.6 * np.sqrt(t):
                vol = ql.blackFormulaImpliedStdDev(kind, k, forward, x[side], discount) / np.sqrt(t)
                for name, value in {
                    "expiry": t,
                    "strike": k,
                    "forward": forward,
                    "discount": discount,
                    "implied_vol": vol,
                }.items():
                    table[name].append(value)
    print(peer.heston_fitter(spot, table, START, sys.argv[2])()[0])
