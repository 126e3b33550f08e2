"""These two-sided tests ask whether the daily gaps between two models' errors have a mean of zero."""

import numpy as np
from jaxtyping import Float
from scipy.fft import dct
from scipy.special import stdtr

PLAIN, DEPENDENT = "paired t", "Diebold-Mariano"
CAVEATS = {
    PLAIN: "The paired t-test is He and Lin's. It takes the days as independent; if they are not, p is too small.",
    DEPENDENT: "The Diebold-Mariano test allows for dependent days. With under 18 of them it can show very little.",
}


def p_value(gaps: Float[np.ndarray, " days"], test: str) -> float | None:
    """Return the two-sided p-value for a mean gap of zero, or None with one day or with gaps that do not vary.

    Both tests compare the mean with the cosine coefficients of the gaps, which are in the order of their dates. With
    all of them that is Student's test. Dependence changes the variance of the slowest waves just as it does that of
    the mean, so the test of Diebold and Mariano (1995) uses only those here, and has as many degrees of freedom.
    """
    if (days := len(gaps)) < 2 or gaps.std(ddof=1) < 1e-9:
        return None
    count = days - 1 if test == PLAIN else _slow_waves(days)
    mean, *waves = dct(gaps, norm="ortho")[: count + 1]
    spread = np.sqrt(np.mean(np.square(waves)))
    return float(2 * stdtr(count, -abs(mean) / spread)) if spread > 1e-12 * gaps.std() else None


def _slow_waves(days: int) -> int:
    """Return how many of the slowest cosine waves estimate the variance of the mean over so many days.

    More give more power, and fewer a truer size. In short studies the fastest has a period of about 24 days.
    """
    return max(min(int(0.4 * days ** (2 / 3)), (days + 6) // 12), 1)
