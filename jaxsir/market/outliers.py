"""Quotes that their neighbours in strike prove wrong.

Prices must be monotone and convex in the strike. Rounding and noise break that slightly all the time, and such
quotes still carry information. So a quote is wild only if the arbitrage survives crossing the spreads and
is large next to the prices, the forward and the noise of that expiry.
"""

import numpy as np
import polars as pl


def find_wild(rows: pl.DataFrame) -> pl.Series:
    """Which rows are wild. They must be sorted by strike within each expiry and type."""
    wild = np.zeros(len(rows), dtype=bool)
    quotes = rows.select(
        "expiry",
        "call",
        "strike",
        "forward",
        "discount",
        low=pl.coalesce("bid", "price") / pl.col("discount"),
        high=pl.coalesce("ask", "price") / pl.col("discount"),
    )
    for (_, call), group in quotes.with_row_index().group_by("expiry", "call"):
        strike, forward = group["strike"].to_numpy(), group["forward"][0]
        to_call = 0.0 if call else forward - strike
        found = _wild_calls(strike, group["low"].to_numpy() + to_call, group["high"].to_numpy() + to_call, forward)
        wild[group["index"].to_numpy()[found]] = True
    return pl.Series(wild)


def _wild_calls(strike: np.ndarray, low: np.ndarray, high: np.ndarray, forward: float) -> np.ndarray:
    """The positions of the wild ones among undiscounted calls."""
    time_value = np.maximum(high - np.maximum(forward - strike, 0.0), 0.0)

    def breaches(kept: np.ndarray) -> np.ndarray:
        """How far each bid stands above the chord of its neighbours' asks.

        Beyond the ends the chord has the steepest and the flattest slope that a call can have, -1 and 0.
        """
        k, ask = strike[kept], high[kept]
        share = (k[1:-1] - k[:-2]) / (k[2:] - k[:-2])
        chord = np.r_[ask[1] + k[1] - k[0], (1 - share) * ask[:-2] + share * ask[2:], ask[-2]]
        return np.maximum(low[kept] - chord, 0.0)

    kept = everything = np.arange(len(strike))
    if len(kept) < 4:
        return kept[:0]
    sizes = breaches(kept)
    noise = np.median(sizes[sizes > 0]) if (sizes > 0).sum() >= max(5, len(kept) / 6) else 0.0
    allowed = np.maximum(0.15 * time_value, max(2e-4 * forward, 10 * noise))

    def pruned(kept: np.ndarray) -> np.ndarray:
        while len(kept) >= 4 and (excess := breaches(kept) - allowed[kept]).max() > 0:
            # The fault is with that quote or with a neighbour: drop the one that leaves the least arbitrage.
            worst = int(excess.argmax())
            suspects = [worst, *(i for i in (worst - 1, worst + 1) if 0 <= i < len(kept))]
            kept = min((np.delete(kept, i) for i in suspects), key=lambda rest: breaches(rest).sum())
        return kept

    kept = pruned(everything)
    if len(kept) < len(everything) - 2:
        # A run of stale quotes can outvote its good neighbours one by one. Those at the money are the freshest.
        outwards = np.argsort(abs(strike - forward), kind="stable")
        grown = pruned(np.sort(outwards[:6]))
        for i in outwards[6:]:
            more = np.sort(np.append(grown, i))
            grown = more if (breaches(more) <= allowed[more]).all() else grown
        kept = max(kept, grown, key=len)
    return np.setdiff1d(everything, kept)
