"""Find wild quotes, which their neighbours in strike prove wrong.

Prices must be monotone and convex in the strike. Rounding and noise break that slightly all the time, and such
quotes still carry information. So a quote is wild only if the arbitrage survives crossing the spreads and
is large next to the prices, the forward and the noise of that expiry.
"""

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from jaxsir.market.chains.parity import runs_of

_RUN = 3  # this many wild quotes in a row make a run
_MOST_STRIKES = 2000  # with more, the search for the heaviest convex subset is skipped


def find_wild(rows: pl.DataFrame) -> pl.Series:
    """Return a flag for each row that is wild. The rows must be sorted by expiry, strike and type.

    They need those columns, and bid, ask, price, forward and discount. An expiry whose forward is null is not checked,
    and one whose forward is NaN is checked without it.
    """
    wild = np.zeros(len(rows), dtype=bool)
    for start, length in runs_of(rows):
        quotes = rows.slice(start, length)
        if (forward := quotes["forward"][0]) is None:
            continue
        low, high = (pl.coalesce(side, "price").alias(side) for side in ("bid", "ask"))
        strike, low, high = quotes.select("strike", low, high).to_numpy().T
        discount = quotes["discount"][0]
        below, money, above = _at_the_money_strike(strike, (low + high) / 2, forward)
        keeps, breaks = _check_parity(strike, low, high, forward, discount)
        fits = discount != 1 and min((strike[keeps] < money).sum(), (strike[keeps] > money).sum()) >= 4
        trust = np.where(breaks & fits, 0.01, 1.0)
        if np.isnan(forward) or (discount != 1 and not fits and not 0.97 * below <= forward <= 1.03 * above):
            forward, discount = money, 1.0  # the quotes that are in question have spoilt the carry
        for call in (True, False) if forward > 0 else ():
            of_type = np.flatnonzero(quotes["call"].to_numpy() == call)
            to_call = 0.0 if call else forward - strike[of_type]
            bid, ask = (side[of_type] / discount + to_call for side in (low, high))
            wild[start + of_type[_wild_calls(strike[of_type], bid, ask, forward, trust[of_type])]] = True
    return pl.Series(wild)


def _check_parity(
    strike: Float[np.ndarray, " quotes"],
    low: Float[np.ndarray, " quotes"],
    high: Float[np.ndarray, " quotes"],
    forward: float,
    discount: float,
) -> tuple[Bool[np.ndarray, " quotes"], Bool[np.ndarray, " quotes"]]:
    """Return flags on the quotes whose pair keeps put-call parity, and flags on those whose pair breaks it.

    The quotes are of one expiry, sorted by strike and type. `low` and `high` are their bids and asks.
    """
    put = np.flatnonzero(strike[1:] == strike[:-1])
    keeps, breaks = np.zeros((2, len(strike)), bool)
    gap = discount * (forward - strike[put])
    apart = np.maximum(low[put + 1] - high[put] - gap, gap - high[put + 1] + low[put]) > 2e-3 * forward
    for side in (put, put + 1):
        keeps[side], breaks[side] = ~apart, apart
    return keeps, breaks


def _at_the_money_strike(
    strike: Float[np.ndarray, " quotes"], price: Float[np.ndarray, " quotes"], otherwise: float
) -> tuple[float, float, float]:
    """Return the strike at which a call and a put cost the same, as (listed strike below, that strike, listed above).

    The quotes are of one expiry, sorted by strike and type. If the prices never cross, all three are `otherwise`.
    """
    put = np.flatnonzero(strike[1:] == strike[:-1])
    strike, lead = strike[put], (price[put + 1] - price[put]) / (price[put + 1] + price[put])
    if not len(crossings := np.flatnonzero((lead[:-1] > 0) & (lead[1:] <= 0))):
        return otherwise, otherwise, otherwise
    # A stale quote makes a crossing too, but one that has fewer strikes on their proper side.
    i = crossings[np.cumsum(np.sign(lead))[crossings].argmax()]
    return strike[i], strike[i] + (strike[i + 1] - strike[i]) * lead[i] / (lead[i] - lead[i + 1]), strike[i + 1]


def _wild_calls(
    strike: Float[np.ndarray, " calls"],
    low: Float[np.ndarray, " calls"],
    high: Float[np.ndarray, " calls"],
    forward: float,
    trust: Float[np.ndarray, " calls"],
) -> Int[np.ndarray, " wild"]:
    """Return the indices of the wild quotes among undiscounted calls of one expiry, sorted by strike.

    `low` and `high` are the bids and asks. `trust` weighs each quote where rival runs of quotes conflict.
    """
    time_value = np.maximum(high - np.maximum(forward - strike, 0.0), 0.0)

    def breaches(kept: Int[np.ndarray, " kept"]) -> Float[np.ndarray, " kept"]:
        """Return how far each kept bid stands above the chord of its kept neighbours' asks.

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
        """Return the indices that remain after dropping quotes one by one until no breach is too large."""
        while len(kept) >= 4 and (excess := breaches(kept) - allowed[kept]).max() > 0:
            # The fault is with that quote or with a neighbour: drop the one that leaves the least arbitrage.
            worst = int(excess.argmax())
            suspects = [worst, *(i for i in (worst - 1, worst + 1) if 0 <= i < len(kept))]
            kept = min((np.delete(kept, i) for i in suspects), key=lambda rest: breaches(rest).sum())
        return kept

    def lacks_a_run(kept: np.ndarray) -> bool:
        """Return whether these indices leave out `_RUN` or more quotes in a row."""
        return bool(np.diff(np.r_[-1, kept, len(strike)]).max() > _RUN)

    kept = pruned(everything)
    # A run of stale quotes can outvote its good neighbours one by one. Those at the money are the freshest.
    jumps = not _can_follow(strike, low - allowed, high, kept[:-1], kept[1:]).all()
    if (jumps or lacks_a_run(kept)) and len(strike) <= _MOST_STRIKES:
        weight = trust * ((1 + np.argsort(np.argsort(abs(strike - forward))) / 8) ** -3.0 + 1e-3)
        largest = _heaviest_convex(strike, low - allowed, high, weight)
        heavier = weight[largest].sum() > 1.05 * weight[kept].sum() or len(largest) > len(kept) + 1
        if (jumps and lacks_a_run(largest)) or (heavier and lacks_a_run(kept)):
            kept = largest
    return np.setdiff1d(everything, kept, assume_unique=True)


def _can_follow(
    strike: Float[np.ndarray, " calls"],
    low: Float[np.ndarray, " calls"],
    high: Float[np.ndarray, " calls"],
    i: np.ndarray | int,
    j: np.ndarray | slice,
) -> Bool[np.ndarray, " steps"]:
    """Return whether, from strikes `i` to higher ones `j`, a call neither rises nor falls by more than the step.

    `low` and `high` are undiscounted bids and asks. The selections `i` and `j` broadcast.
    """
    return (low[j] <= high[i]) & (low[i] <= high[j] + strike[j] - strike[i])


def _heaviest_convex(
    strike: Float[np.ndarray, " calls"],
    low: Float[np.ndarray, " calls"],
    high: Float[np.ndarray, " calls"],
    weight: Float[np.ndarray, " calls"],
) -> Int[np.ndarray, " kept"]:
    """Return the indices of the heaviest subset in which no `low` is above the chord of its neighbours' `high`.

    The search is by dynamic programming. `best[j, k]` is the weight of the best subset that ends in j and k, and
    `before[j, k]` is its member before j.
    """
    count = len(strike)
    best, before = np.full((count, count + 1), -np.inf), np.full((count, count + 1), -1)
    for j in range(count):
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = (high - low[j]) / (strike - strike[j])
        # A subset may start at j as if from a slope of -1, and end there with a slope of 0.
        entering, leaving = np.r_[-1.0, slopes[:j]], np.r_[slopes[j + 1 :], 0.0]
        order = np.argsort(entering, kind="stable")
        weights = np.r_[-np.inf, np.r_[weight[j], best[:j, j]][order]]
        record = np.maximum.accumulate(weights)
        holder = np.maximum.accumulate(np.where(weights == record, np.arange(j + 2), 0))
        reach = np.searchsorted(entering[order], leaving, side="right")
        gain = np.where(_can_follow(strike, low, high, j, slice(j + 1, None)), weight[j + 1 :], -np.inf)
        best[j, j + 1 :] = record[reach] + np.r_[gain, 0.0]
        before[j, j + 1 :] = order[holder[reach] - 1] - 1
    members = [count, int(best[:, count].argmax())]
    while (previous := before[members[-1], members[-2]]) >= 0:
        members.append(previous)
    return np.array(members[:0:-1])
