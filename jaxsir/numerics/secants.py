"""A search for the volatility at which a time value reaches its target, for arrays of NumPy or of JAX alike."""

from typing import NamedTuple

from jaxsir.core.types import NumpyOrJaxArray


class TimeValueTarget(NamedTuple):
    """The time value that a `SecantSearch` must reach. The fields are NumPy or JAX arrays that broadcast."""

    time_value: NumpyOrJaxArray
    """The target, which must be positive."""
    tolerance: NumpyOrJaxArray
    """A time value that is this close counts as equal."""
    starts_flat: NumpyOrJaxArray
    """Whether the time value is zero up to some volatility and then rises as a parabola, not as a normal tail."""


class SecantSearch(NamedTuple):
    """The state of a secant search within the bracket (low, high), on a scale that makes the time value nearly linear.

    The fields are NumPy or JAX arrays of one shape. `last` is the previous point, and `last_excess` its distance from
    the target on that scale.
    """

    x: NumpyOrJaxArray
    """The next volatility to try. Once `done` it is the root, or NaN if there is none."""
    low: NumpyOrJaxArray
    high: NumpyOrJaxArray
    last: NumpyOrJaxArray
    last_excess: NumpyOrJaxArray
    done: NumpyOrJaxArray

    @classmethod
    def start(cls, x: NumpyOrJaxArray, done: NumpyOrJaxArray) -> "SecantSearch":
        """Return a search that first tries the volatility x, and leaves alone the elements that are already `done`."""
        return cls(x, 0 * x, x + float("inf"), x, 0 * x, done)

    def after(
        self, time_value: NumpyOrJaxArray, target: TimeValueTarget, most: NumpyOrJaxArray | float, precision: float
    ) -> "SecantSearch":
        """Return the next state, given the time value at `x`.

        The root is sought below `most`, to the relative `precision`.
        """
        xp = self.x.__array_namespace__()
        x, low, high, last, last_excess, _ = self
        flat = time_value <= 0
        ratio = xp.where(flat, 0.5, time_value / target.time_value)
        excess = xp.where(target.starts_flat, xp.sqrt(ratio) - 1, xp.log(ratio))
        low, high = xp.where(excess < 0, x, low), xp.where(excess > 0, x, high)

        has_slope = ~flat & (x != last) & (excess != last_excess)
        secant = x - excess * (x - last) / xp.where(has_slope, excess - last_excess, 1.0)
        nudge = x * (1 - xp.clip(0.1 * excess, -0.05, 0.05))
        trial = xp.where(has_slope, secant, xp.where(flat | (x != last), low, nudge))
        close = has_slope & (abs(secant - x) <= precision * x) & (abs(excess) < 0.1)
        inside = (trial > low) & (trial < xp.minimum(high, 4 * x))
        ahead = xp.where(close | inside, trial, xp.minimum((low + high) / 2, 4 * x))

        equal = (abs(time_value - target.time_value) <= target.tolerance) | (high - low <= precision * x)
        failed = ~equal & ((excess != excess) | (low > most))
        ahead = xp.where(failed, xp.nan, xp.where(equal & ~close, x, ahead))
        # A flat point has no slope to give, so the next secant is drawn from the one before it.
        last, last_excess = xp.where(flat, xp.where(last == x, ahead, last), x), xp.where(flat, last_excess, excess)
        moved = ahead, low, high, last, last_excess, close | equal | failed
        return SecantSearch(*(xp.where(self.done, old, new) for old, new in zip(self, moved, strict=True)))
