"""Fit the discount factor D and the forward F of one expiry to put-call parity: C - P = D (F - K)."""

import itertools
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float

_TUKEY = 4.685  # residuals beyond this many standard deviations get no weight
_MAD = 1.4826  # the standard deviation of a normal distribution over its median absolute deviation


class Pairs(NamedTuple):
    """The strikes of one expiry at which both a call and a put are quoted, in increasing order."""

    strike: Float[np.ndarray, " pairs"]
    gap: Float[np.ndarray, " pairs"]
    """The call's price less the put's."""
    width: Float[np.ndarray, " pairs"]
    """How uncertain each gap is, up to a common factor."""
    has_spreads: bool
    """Whether the widths are prices, and not all 1."""

    @property
    def tick(self) -> float:
        """Return the tick to which the prices are rounded: 0.01, 0.001, 0.0001 or else 0. Midpoints may be halves."""
        halves = {tick: 2 * self.gap / tick for tick in (1e-2, 1e-3, 1e-4)}
        return next((tick for tick, x in halves.items() if np.allclose(x, x.round(), 0, 1e-6)), 0.0)

    def on_a_line(self, least: int = 4) -> bool:
        """Return whether the gaps are linear in the strike, but for rounding.

        Fewer than `least` rounded pairs do not count, since they may line up by luck.
        """
        if len(self.strike) < (least if self.tick else 3):
            return False
        offset = self.strike - self.strike.mean()
        residuals = self.gap - self.gap.mean() - offset * (offset @ self.gap) / (offset @ offset)
        return bool(abs(residuals).max() <= self.tick + 1e-8 * self.strike.max())


def runs_of(rows: pl.DataFrame) -> list[tuple[int, int]]:
    """Return the first row and the number of rows of each expiry, in a frame that is sorted by expiry."""
    lengths = rows["expiry"].rle().struct.field("len").to_list()
    return list(zip(itertools.accumulate(lengths, initial=0), lengths, strict=False))


def pairs_of(rows: pl.DataFrame, times: Float[np.ndarray, " expiries"], among: pl.Expr | None = None) -> list[Pairs]:
    """Return the pairs at each of `times`, from the rows that have a price and meet the condition `among`.

    The rows need the columns expiry, strike, price, bid and ask. They must be distinct options, sorted by expiry,
    strike and type, so that a put comes just before its call.
    """
    found = {}
    for start, length in runs_of(rows):
        quotes = rows.slice(start, length)
        quotes = quotes.filter(pl.col("price").is_not_null(), True if among is None else among)
        strike, price, spread = quotes.select("strike", "price", pl.col("ask") - pl.col("bid")).to_numpy().T
        put = np.flatnonzero(strike[1:] == strike[:-1])
        found[rows["expiry"][start]] = strike[put], price[put + 1] - price[put], np.hypot(spread[put + 1], spread[put])
    # A quote with no spread, or next to none, is no more certain than the tighter of the others.
    widths = np.concatenate([np.zeros(0), *(width[width > 0] for *_, width in found.values())])
    floor = np.quantile(widths, 0.1) if len(widths) else 1.0
    parts = (found.get(t, (np.zeros(0),) * 3) for t in times)
    return [Pairs(strike, gap, np.fmax(width, floor), len(widths) > 0) for strike, gap, width in parts]


def fit_discount(pairs: Pairs) -> tuple[float, float]:
    """Return the discount factor and its standard error, from two pairs or more. With just two the error is infinite.

    The repeated median of Siegel (1982), which stands up to half the pairs being stale or wild, starts a
    regression with Tukey's weights.
    """
    some = np.unique(np.linspace(0, len(pairs.strike) - 1, 200).round().astype(int))
    x, y = pairs.strike[some], pairs.gap[some]
    others = ~np.eye(len(x), dtype=bool)
    slopes = ((y[:, None] - y)[others] / (x[:, None] - x)[others]).reshape(len(x), -1)
    slope = float(np.median(np.median(slopes, axis=1)))
    if len(x) == 2:
        return -slope, np.inf
    design = np.stack([np.ones_like(pairs.strike), pairs.strike - x.mean()], axis=1)
    start = np.array([np.median(pairs.gap - slope * design[:, 1]), slope])
    line, errors = _regress(design, pairs.gap, pairs, start)
    return -float(line[1]), float(errors[1])


def fit_forward(pairs: Pairs, discount: float) -> float:
    """Return the forward that fits the pairs robustly at this discount factor. There must be at least one pair."""
    forwards = pairs.strike + pairs.gap / discount
    fitted, _ = _regress(np.ones((len(forwards), 1)), forwards, pairs, np.median(forwards)[None])
    return float(fitted[0])


def _regress(
    design: Float[np.ndarray, "pairs coefficients"],
    y: Float[np.ndarray, " pairs"],
    pairs: Pairs,
    start: Float[np.ndarray, " coefficients"],
) -> tuple[Float[np.ndarray, " coefficients"], Float[np.ndarray, " coefficients"]]:
    """Return the coefficients of a robust regression with Tukey's weights from `start`, and their standard errors.

    Each pair's residual is measured in its width.
    """
    design, y = design / pairs.width[:, None], y / pairs.width
    rounding = 1e-11 * pairs.strike.max() / pairs.width.min()
    # The smallest residuals of the start are zero by construction, and say nothing about the noise.
    skipped = len(start) if len(y) > 2 * len(start) + 1 else 0
    sizes = np.sort(np.abs(y - design @ start))[skipped:]
    scale = max(_MAD * float(np.median(sizes)), rounding)
    fitted = start
    for _ in range(30):
        root_weight = np.maximum(1 - ((y - design @ fitted) / (_TUKEY * scale)) ** 2, 0.0)
        weighted = design * root_weight[:, None]
        inverse = np.linalg.pinv(weighted.T @ weighted)
        step = inverse @ (weighted.T @ (root_weight * (y - design @ fitted)))
        fitted = fitted + step
        if np.abs(design @ step).max() < 1e-3 * scale:
            break
    return fitted, scale * np.sqrt(np.diag(inverse))
