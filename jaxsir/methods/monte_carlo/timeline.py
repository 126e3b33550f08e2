"""The dates of a simulation, as a function of the few numbers that can move them, and the curves at those dates."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxsir.core.fields import Checked
from jaxsir.core.types import MaybeNone, Real
from jaxsir.methods.system import time_nodes
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.elementary import once


class Timeline(eqx.Module):
    """Rising dates, each a fixed share of the way between two anchors: today, the contract's times and the ex-dates."""

    times: Float[Array, " times"]
    ex_dates: Float[Array, " dividends"]
    elapsed: Real
    """The time that has passed, which brings the dates nearer."""
    ages: Bool[Array, " times"]
    """Whether each of `times` draws nearer as time passes. An observation of the stock today stays today."""
    neighbours: Int[Array, "2 dates"]
    """The indices of the two anchors of each date."""
    shares: Float[Array, " dates"]
    """How far each date lies from its first anchor towards its second, between 0 and 1."""
    places: Int[Array, " dividends_and_observed"]
    """Where each ex-date, and then each date of the product, lies among the dates."""
    kinks: Float[Array, " nodes"]
    """The nodes of the model's curves and clock. A bump must not carry one of `times` across them."""

    @classmethod
    def of(
        cls,
        times: Float[Array, " times"],
        model: Checked | None,
        elapsed: Real = 0.0,
        between: Float[Array, " dates"] | None = None,
    ) -> "Timeline":
        """Return the timeline of a product that observes at `times`, or else at the dates `between` today and those.

        `model` gives the ex-dates and the kinks. It may also be a clock alone, or None.
        """
        count, dividends = len(times), getattr(model, "cash_dividends", None)
        ex_dates = jnp.zeros(0) if dividends is None else dividends.times
        on_times = 1 + jnp.arange(count)  # this and `on_ex_dates` are indices into the anchors
        anchors = lax.stop_gradient(jnp.concatenate([jnp.zeros(1), times, ex_dates]))
        on_ex_dates = 1 + count + jnp.arange(len(ex_dates))
        if dividends is not None:  # an ex-date that counts as one of the times, or is after all, is moved onto it
            following = jnp.where(dividends.due_by(times), on_times[:, None], count).min(0)
            on_ex_dates = jnp.where(ex_dates < anchors[following], on_ex_dates, following)
        neighbours, shares = jnp.stack([on_times, on_times]), jnp.zeros(count)
        if between is not None:
            used = jnp.concatenate([jnp.zeros(1, int), on_ex_dates, on_times])
            used = used[jnp.argsort(anchors[used], stable=True)]
            later = jnp.searchsorted(anchors[used], between, side="right", method="compare_all")
            neighbours = used[jnp.clip(jnp.stack([later - 1, later]), 0, len(used) - 1)]
            low, high = anchors[neighbours]
            shares = jnp.where(high > low, (between - low) / jnp.where(high > low, high - low, 1.0), 0.0)
        neighbours = jnp.concatenate([jnp.stack([on_ex_dates, on_ex_dates]), neighbours], 1)
        shares = lax.stop_gradient(jnp.append(jnp.zeros(len(ex_dates)), shares))
        order = places = jnp.arange(len(shares))
        if dividends is not None:
            order = jnp.argsort(_interpolated(anchors, neighbours, shares), stable=True)
            places = jnp.argsort(order)
        kinks = jnp.zeros(0) if model is None else lax.stop_gradient(time_nodes(model))
        ages = (times > 0) | (not isinstance(model, Model))
        return cls(times, ex_dates, elapsed, ages, neighbours[:, order], shares[order], places, kinks)

    @property
    def dates(self) -> Float[Array, " dates"]:
        """The dates in years from now, once `elapsed` has passed."""
        anchors = jnp.append(0.0, jnp.append(self.times - self.ages * self.elapsed, self.ex_dates - self.elapsed))
        return once(_interpolated(anchors, self.neighbours, self.shares))

    def allows(self, original: "Timeline") -> Bool[Array, ""]:
        """Return whether this bumped timeline has its dates in order, and on their original sides of all kinks."""
        sides = [(each.times - each.ages * each.elapsed)[:, None] > self.kinks for each in (self, original)]
        gaps, original_gaps = (jnp.diff(each.dates, prepend=0.0) for each in (self, original))
        return ((gaps >= 0) | (original_gaps < 0)).all() & (sides[0] == sides[1]).all()


def _interpolated(
    anchors: Float[Array, " anchors"], neighbours: Int[Array, "2 dates"], shares: Float[Array, " dates"]
) -> Float[Array, " dates"]:
    """Return the dates that lie at those shares of the way between their two neighbouring anchors."""
    low, high = anchors[neighbours]
    return low + shares * (high - low)


class CurveValues(NamedTuple):
    """All that is deterministic in a model, at the dates. Derivatives in it always follow the paths."""

    times: Float[Array, " dates"]
    log_shift: Float[Array, " dates"]
    """What the deterministic part of the short rate adds to the logarithm of the discount factor."""
    log_carry: Float[Array, " dates"]
    """The logarithm of the share of the spot that is left once the dividend yield is paid."""
    shift_rate: Float[Array, " dates"]
    """The derivative of `log_shift` in time, or zero if no product reads the short rate."""
    dividends: Float[Array, " dates"] | MaybeNone = None
    """The cash that the stock pays at each date."""

    @classmethod
    def of(cls, model: Model | None, timeline: Timeline, reads_rate: bool = False) -> "CurveValues":
        """Return the model's curves, with any cash dividends. Without a model, all are zero."""
        times, zero = timeline.dates, jnp.zeros(len(timeline.shares))
        curves = cls(times, zero if model is None else log_shift(model, times), zero, zero)
        if model is not None and reads_rate:
            curves = curves._replace(shift_rate=jax.jvp(lambda t: log_shift(model, t), (times,), (zero + 1,))[1])
        if not isinstance(model, EquityModel):
            return curves
        paid = None
        if (dividends := model.cash_dividends) is not None:
            amounts = dividends.due_by(timeline.times[-1]) * dividends.amounts
            paid = zero.at[timeline.places[: len(amounts)]].set(amounts)
        return curves._replace(log_carry=zero + model.log_carry(times), dividends=paid)


def log_shift(model: Model, t: Real) -> Array:
    """Return what the deterministic part of the short rate adds to the log discount factor, in the shape of t."""
    rates, dynamics = model.short_rate, model.short_rate.dynamics
    if rates.factor is not None:
        return jnp.zeros_like(t)
    return rates.log_discount(t) - (dynamics.unshifted_log_discount(t) if dynamics.is_random else 0.0)
