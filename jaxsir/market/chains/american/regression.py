"""The linear algebra of the fit of the carry: a robust regression for each expiry, and the pooling of their rates."""

import numpy as np
from jaxtyping import Float, Int

# The prior of the rates: its mean, its standard deviation, and the standard deviation of its random walk over a year.
USUAL_RATE, _RATE_RANGE, _RATE_WALK = 0.03, 0.1, 0.007


class CarryRegression:
    """Robust least squares of `residual` + `per_rate` d_rate + `per_forward` d_forward, for each expiry apart.

    `slot` gives each pair's index among the `count` expiries. The weights come from iterated reweighting.
    """

    def __init__(
        self,
        slot: Int[np.ndarray, " pairs"],
        count: int,
        residual: Float[np.ndarray, " pairs"],
        per_rate: Float[np.ndarray, " pairs"],
        per_forward: Float[np.ndarray, " pairs"],
    ) -> None:
        self.slot, self.count = slot, count
        self.residual, self.per_rate, self.per_forward = residual, per_rate, per_forward
        self.weights = np.ones(len(slot))
        for _ in range(8):
            d_rates, precision = self.rate_steps()
            d_rates *= precision / (precision + 0.1**-2)
            misfit = residual + per_rate * d_rates[slot] + per_forward * self.forward_steps(d_rates)[slot]
            # A fit to few pairs is closer than their noise, which is no less than that of the chain as a whole.
            noise = np.array([np.median(abs(misfit[slot == i])) if i in slot else 0.0 for i in range(count)])
            noise = 1.5 * np.maximum(noise, np.median(abs(misfit)))[slot] + 0.01
            self.weights = 1 / (noise**2 + misfit**2 / 4)

    def _dot(self, a: Float[np.ndarray, " pairs"], b: Float[np.ndarray, " pairs"]) -> Float[np.ndarray, " expiries"]:
        """Return the weighted sum of a times b over the pairs of each expiry."""
        return np.bincount(self.slot, self.weights * a * b, self.count)

    def _on_forward(
        self, x: Float[np.ndarray, " pairs"], emphasis: Float[np.ndarray, " pairs"] | float = 1.0
    ) -> Float[np.ndarray, " expiries"]:
        """Return each expiry's coefficient in a regression of x on `per_forward`, with the weights times `emphasis`."""
        emphasised = emphasis * self.per_forward
        return self._dot(emphasised, x) / (self._dot(emphasised, self.per_forward) + 1e-30)

    def rate_steps(self) -> tuple[Float[np.ndarray, " expiries"], Float[np.ndarray, " expiries"]]:
        """Return the step of each expiry's rate with its forward left free, and one over that step's variance."""
        slope = self.per_rate - self.per_forward * self._on_forward(self.per_rate)[self.slot]
        precision = self._dot(slope, slope) + 1e-6
        return -self._dot(slope, self.residual) / precision, precision

    def forward_steps(
        self, d_rates: Float[np.ndarray, " expiries"], emphasis: Float[np.ndarray, " pairs"] | float = 1.0
    ) -> Float[np.ndarray, " expiries"]:
        """Return the steps of the log forwards, given those of the rates. `emphasis` multiplies the weights."""
        remaining = self.residual + self.per_rate * d_rates[self.slot]
        return np.clip(-self._on_forward(remaining, emphasis), -0.05, 0.05)


def pooled_rates(
    times: Float[np.ndarray, " expiries"],
    rates: Float[np.ndarray, " expiries"],
    weights: Float[np.ndarray, " expiries"],
) -> tuple[Float[np.ndarray, " expiries"], Float[np.ndarray, " expiries"]]:
    """Return the posterior mean and standard deviation of rates that follow a random walk, given noisy `rates`.

    Each weight is one over the variance of that rate's noise.
    """
    prior = _RATE_RANGE**2 + _RATE_WALK**2 * np.minimum.outer(times, times)
    covariance = np.linalg.solve(np.eye(len(times)) + prior * weights, prior)
    return USUAL_RATE + covariance @ (weights * (rates - USUAL_RATE)), np.sqrt(np.diag(covariance))
