"""The method `Spectral` gives convergent prices for a stock that is correlated with its rate."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxsir.core.types import Real
from jaxsir.methods.base import Claims, Estimate, Method, VanillaMethod, check_counts
from jaxsir.methods.coupling import Coupling, unsupported_coupling
from jaxsir.methods.fourier import Fourier
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.collocation import STAGES, CollocationSteps, log_solution
from jaxsir.numerics.corrected import Interpolated, Sampled, band_of
from jaxsir.numerics.riccati import carried_back, riccati
from jaxsir.numerics.special import exp_remainders


class Spectral(VanillaMethod):
    """Converges to the price under `BlackScholes` with correlated CIR rates, and under `Heston` with correlated
    Gaussian rates. Either may be `Shifted`, and the stock may have jumps.

    The transform is the independent one times a factor h, which solves a one-dimensional equation in the square
    root of the rate or the variance. That is solved by Chebyshev collocation at a few frequencies, once per expiry,
    and interpolated; `Fourier` does the rest. At rho_sr = 0, h is 1, so prices are smooth through it and exact there.

    `price` warns if the last coefficients of its series suggest an error above 1e-4 of the spot. `estimate` compares
    the transform with one at a resolution half as fine again. Raise all three settings if its error is too large.

    Args:
        points: the number of collocation points.
        steps: the number of time steps, of order 5.
        nodes: the number of frequencies at which the equation is solved.

    Examples:
        >>> import jaxsir as js
        >>> rates = js.CIR(r0=0.001, kappa=0.6, theta=0.02, eta=0.1)
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=rates, rho_sr=-0.9)
        >>> print(f"{js.price(model, js.European(strike=100.0, expiry=5.0)):.5f}")
        19.81141
    """

    points: int = eqx.field(default=16, static=True, kw_only=True)
    steps: int = eqx.field(default=8, static=True, kw_only=True)
    nodes: int = eqx.field(default=24, static=True, kw_only=True)

    represents: ClassVar = frozenset({Part.JUMPS})
    needs_float64: ClassVar[bool] = True
    needs_all_threads: ClassVar[bool] = True
    """A solve factorises large batches of matrices, so `compiled.programs` runs one at a time."""
    remedy: ClassVar[str] = "The resolution is too low. Use Spectral(points=..., steps=..., nodes=...) with more."
    accuracy_warning: ClassVar[str] = f"The error may exceed 1e-4 of the spot. {remedy}"

    def __check_init__(self) -> None:
        check_counts(self, points=6, steps=2, nodes=3)

    def unsupported_model(self, model: EquityModel, starts_later: bool) -> str | None:
        if reason := unsupported_coupling(model):
            return reason
        if model.equity_dynamics.variance is not None and model.rates.dynamics.square_root is not None:
            return "a stochastic variance with a CIR rate needs an equation in two dimensions"
        if starts_later and model.equity_dynamics.variance:
            return "it prices a ForwardStart under BlackScholes only"
        return None

    def option(self, model: EquityModel, claims: Claims, check: bool) -> Estimate:
        """Return the option's price and error, by inverting the transform that collocation gives."""
        coupling, offset = Coupling.of(model, claims.life, claims.start), None
        if claims.start is not None:
            # The correlation also changes today's value of a strike that is set later: the transform at z = 0.
            coupling = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), coupling)
            leaves, structure = jax.tree.flatten(coupling)
            at_zero = jnp.vectorize(lambda *one: self._log_factor(jax.tree.unflatten(structure, one), 0j)[0].real)
            offset = at_zero(*leaves)
            claims = claims._replace(strike=claims.strike * jnp.exp(offset))
        diffusion = _Solved(coupling, offset, self, check)
        return Fourier().invert(model, claims, model.equity_dynamics.with_jumps(diffusion, claims.life))

    def comparisons(self) -> list[tuple[Method, float]]:
        return [(self._finer(), 2.0)]

    def _finer(self) -> "Spectral":
        """Return the method with every setting half as large again."""
        settings = {name: getattr(self, name) * 3 // 2 for name in ("points", "steps", "nodes")}
        return dataclasses.replace(self, **settings)

    def _log_factor(self, c: Coupling, z: Array | complex) -> tuple[Array, Float[Array, ""]]:
        """Return ln h at one complex point z, and the relative size of the last Chebyshev coefficients of h.

        h is the transform over the one at zero correlation. Large last coefficients are a sign of too few points. Every
        leaf of the coupling is a scalar.
        """
        process = c.rate if c.variance is None else c.variance
        assert process is not None
        x0, kappa, xi, kappa_theta = process.x0, process.kappa, process.xi, process.kappa * process.theta
        # The coefficients change fastest at first, and the more so the faster the factor moves.
        grading = 1.5 + jnp.log1p(lax.stop_gradient((kappa + xi) * c.t / 40) ** 2) / 4
        edges = jnp.power(np.linspace(0, 1, self.steps + 1), grading)
        if (gaussian := c.gaussian) is not None and gaussian.steps is not None:  # no step may cross a jump of eta
            to_expiry = jnp.where(gaussian.steps.changes_at < c.t, c.t - gaussian.steps.changes_at, 0.0)
            edges = jnp.sort(jnp.append(edges, to_expiry / jnp.where(c.t > 0, c.t, 1.0)))
        length, stages = jnp.diff(edges), edges[:-1, None] + jnp.diff(edges)[:, None] * STAGES[None]

        if gaussian is None:
            q, p, push = z - 1, kappa + 0j, z * c.strength / 2
            d = riccati(q, p, xi, c.t * stages)[0]
            steps = CollocationSteps(c.t * length, p - xi**2 * d, z * c.strength * d, push + 0 * length)
        else:
            q, p, push = z * (z - 1) / 2, kappa - c.rho * xi * z, 0j
            d = riccati(q, p, xi, c.t * stages)[0]
            loading = gaussian.bond_volatility(c.t * (1 - stages[:, 1:2]), c.t * stages)
            steps = CollocationSteps(c.t * length, p - xi**2 * d, 2 * q * c.strength * loading, push + 0 * length)
        mean_reversion: Real
        horizon, mean_reversion = c.t, steps.mean_reversion[-1, -1].real
        if c.start is not None:
            # Before the start the stock is the numeraire: z is 1, and the Riccati solution only decays.
            d = carried_back(d[-1, -1], kappa, xi, c.start * stages)[0]
            earlier = CollocationSteps(
                c.start * length, kappa - xi**2 * d, c.strength * d, c.strength / 2 + 0j * length
            )
            steps = jax.tree.map(lambda *parts: jnp.concatenate(parts), steps, earlier)
            horizon, mean_reversion = c.t + c.start, kappa

        memory = horizon * exp_remainders(mean_reversion * horizon)[0]
        typical_root = jnp.sqrt(
            jnp.maximum(x0, jnp.minimum(kappa_theta / jnp.maximum(mean_reversion, 1e-8), x0 + kappa_theta * horizon))
            + 1e-10
        )
        drift = 2 * jnp.abs(steps.push.real).max() * memory
        top = 1.2 * typical_root + drift + (3 + self.points / 16) * xi / 2 * jnp.sqrt(memory)
        # h is flat in y at 0. Staying a hair off it keeps the derivative in x0 right there.
        return log_solution(jnp.sqrt(x0 + 1e-14), kappa_theta, xi, steps, lax.stop_gradient(top), self.points)

    def _interpolant(self, coupling: Coupling, offset: Real | None) -> Interpolated:
        """Return the cumulant function of the log stock, interpolated between solves at a few frequencies.

        Every leaf of the coupling is a scalar. For a forward start, `offset` is the logarithm of the factor by which
        the correlation changes today's value of the strike.
        """
        # The transform decays at least by the variance that the stock does not share with the rate. Only a negative
        # correlation comes near that bound.
        independent, unshared = coupling.independent(), jnp.maximum(1 - coupling.rho_sr**2, 0.01)
        share = jnp.where(coupling.rho_sr < 0, jnp.sqrt(unshared), 1.0)
        band = band_of(
            independent.spread(), lambda z: share * independent(z).real, 10.0 ** -min(3 + self.nodes / 4, 12)
        )
        z = band.samples(self.nodes)
        log_ratio, truncation = jax.vmap(lambda one: self._log_factor(coupling, one))(z)
        log_ratio += 0 if offset is None else (z - 1) * offset
        return Interpolated.through(independent, band, 0.7 * unshared, log_ratio, truncation)


class _Solved(Sampled):
    """The cumulant function that `Spectral` solves for. With `check`, its error comes from a finer resolution."""

    coupling: Coupling
    offset: Real | None
    method: Spectral = eqx.field(static=True)
    check: bool = eqx.field(static=True)

    def sample(self) -> Interpolated:
        interpolant = self.method._interpolant(self.coupling, self.offset)
        if not self.check:
            return interpolant
        finer = self.method._finer()._interpolant(self.coupling, self.offset)
        return interpolant.checked_against(finer)
