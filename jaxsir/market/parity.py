"""The discount factor and the forward of one expiry from put-call parity: C - P = D (F - K)."""

from typing import NamedTuple

import numpy as np
import polars as pl

_TUKEY = 4.685  # residuals beyond this many standard deviations get no weight
_MAD = 1.4826  # the standard deviation of a normal law over its median absolute deviation


class Pairs(NamedTuple):
    """The strikes at which both a call and a put are quoted."""

    strike: np.ndarray
    gap: np.ndarray
    """The call's price less the put's."""
    width: np.ndarray
    """How uncertain each gap is, up to a common factor."""


def pairs_of(rows: pl.DataFrame, times: np.ndarray) -> list[Pairs]:
    """For each of these expiries."""
    priced = rows.filter(pl.col("price").is_not_null()).select("expiry", "strike", "call", "price", "bid", "ask")
    priced = priced.with_columns(spread=pl.col("ask") - pl.col("bid"))
    both = priced.filter("call").join(priced.filter(~pl.col("call")), on=["expiry", "strike"]).sort("expiry", "strike")
    expiry, strike = both["expiry"].to_numpy(), both["strike"].to_numpy()
    gap = (both["price"] - both["price_right"]).to_numpy()
    width = np.hypot(both["spread"].to_numpy(), both["spread_right"].to_numpy())
    # A quote with no spread, or next to none, is no more certain than the tighter of the others.
    floor = np.quantile(width[width > 0], 0.1) if (width > 0).any() else 1.0
    width = np.fmax(width, floor)
    edges = zip(np.searchsorted(expiry, times), np.searchsorted(expiry, times, side="right"), strict=True)
    return [Pairs(strike[a:b], gap[a:b], width[a:b]) for a, b in edges]


def fit_discount(pairs: Pairs) -> tuple[float, float]:
    """D and its standard error, which is infinite with two pairs. Needs at least two.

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
    """F, given D. Needs at least one pair."""
    forwards = pairs.strike + pairs.gap / discount
    return float(_regress(np.ones((len(forwards), 1)), forwards, pairs, np.median(forwards)[None])[0][0])


def _regress(design: np.ndarray, y: np.ndarray, pairs: Pairs, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    design, y = design / pairs.width[:, None], y / pairs.width
    rounding = 1e-11 * pairs.strike.max() / pairs.width.min()
    # The smallest residuals of the start are zero by construction, and say nothing about the noise.
    sizes = np.sort(np.abs(y - design @ start))[len(start) if len(y) > 2 * len(start) + 1 else 0 :]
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
