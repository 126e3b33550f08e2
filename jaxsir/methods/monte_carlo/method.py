"""`MonteCarlo`."""

import functools
import itertools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsir.contracts.base import Contract
from jaxsir.contracts.paths import PathPayoff, Paths
from jaxsir.contracts.stock import ForwardStart, TerminalClaim
from jaxsir.methods.base import Estimate, Method, check_counts
from jaxsir.methods.black import black
from jaxsir.methods.monte_carlo import steps as stepping
from jaxsir.methods.monte_carlo.jumps import LEAST_JUMPS, leap
from jaxsir.methods.monte_carlo.paths import Simulation
from jaxsir.methods.monte_carlo.rate_payoffs import PAYOFFS
from jaxsir.methods.monte_carlo.sampling import SAMPLINGS, Sampler
from jaxsir.methods.rows import for_each_model
from jaxsir.methods.system import System, dynamics_obstacle
from jaxsir.models.base import Model
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel
from jaxsir.numerics.batches import by_law
from jaxsir.numerics.special import safe_sqrt

_SCHEMES = ("quadratic-exponential", "euler")
_PER_STRIKE = ("strike", "call", "payer")


def as_key(value: Any) -> Array:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    if isinstance(value, jax.Array) and value.dtype == jnp.uint32 and value.ndim:
        return jax.random.wrap_key_data(value)
    raise ValueError(f"key is {value!r}: it must be a JAX key, such as jax.random.key(0).")


class MonteCarlo(Method):
    """Simulation, for every built-in model and every contract without early exercise.

    Gaussian factors take exact steps. Square-root factors use the quadratic-exponential scheme of Andersen (2008),
    whose bias stays small when the Feller condition fails. `estimate` reports the standard error, which does
    not include that bias. Jumps are drawn exactly, given the variance.

    The same key gives the same random numbers whatever the parameters, and one set of paths serves all strikes. Paths
    run in chunks, so memory does not grow with their number, for gradients too.

    Args:
        paths: how many; rounded up to whole pairs or scrambles.
        key: a JAX key.
        steps: time steps in all. The default keeps the bias below the standard error of 100,000 paths.
        conditional: integrate the stock's own noise out with Black's formula.
        controls: regress on quantities of known mean, such as the discounted stock.
        sampling: "plain", "antithetic" or "sobol" (scrambled).
        scheme: "quadratic-exponential", or "euler" for full truncation (Lord, Koekkoek and van Dijk, 2010).
    """

    paths: int = eqx.field(static=True, kw_only=True)
    key: Array = eqx.field(converter=as_key, kw_only=True)
    steps: int | None = eqx.field(default=None, static=True, kw_only=True)
    conditional: bool = eqx.field(default=True, static=True, kw_only=True)
    controls: bool = eqx.field(default=True, static=True, kw_only=True)
    sampling: str = eqx.field(default="plain", static=True, kw_only=True)
    scheme: str = eqx.field(default=_SCHEMES[0], static=True, kw_only=True)

    represents: ClassVar = frozenset({Part.JUMPS, Part.SECOND_FACTOR, Part.CLOCK})
    remedy: ClassVar[str] = "Check that the payoff is finite on every path."

    def __check_init__(self) -> None:
        check_counts(self, paths=32, **({} if self.steps is None else {"steps": 1}))
        for name, choices in (("sampling", SAMPLINGS), ("scheme", _SCHEMES)):
            if getattr(self, name) not in choices:
                raise ValueError(f"MonteCarlo.{name} is {getattr(self, name)!r}: it must be one of {choices}.")

    def own_obstacle(self, model: Model, contract: Contract) -> str | None:
        if type(contract) in PAYOFFS or isinstance(contract, TerminalClaim | ForwardStart | PathPayoff):
            return dynamics_obstacle(model)
        return f"it does not price a {type(contract).__name__}"

    def estimate(self, model: Any, contract: Any) -> Estimate:
        if type(contract) in PAYOFFS:
            return self._on_rates(model, contract)
        if isinstance(contract, PathPayoff):
            return self._on_paths(model, contract)
        return self._option(model, contract)

    def simulation(self, model: Model, times: Array, with_stock: bool = True) -> Simulation:
        sampler = Sampler(self.paths, self.sampling)
        return Simulation(model, System.of(model, with_stock), times, sampler, self.steps, self.scheme == "euler")

    def _rate_controls(self, system: System, state: stepping.State, t: Array) -> list[Array]:
        """The integrals of the factors less their means, where the scheme keeps those means."""
        if not self.controls or self.scheme == "euler":
            return []
        means = [] if system.rate is None else [(state.rate_integral, system.rate.expected_integral(t))]
        for process, integral in zip(system.motion.variances, state.factor_integrals, strict=True):
            means.append((integral, process.expected_integral(system.motion.business_time(t))))
        return [integral - mean for integral, mean in means if mean is not None]

    def _option(self, model: EquityModel, contract: Any) -> Estimate:
        """Everything is in units of the prepaid forward, and the curves only scale the strike."""
        expiry, start = contract.expiry, getattr(contract, "start", None)
        own, asset = model.short_rate.dynamics, model.prepaid_forward(expiry)

        def log_shift(t: Array) -> Array:
            return model.log_discount(t) - (own.own_log_discount(t) if own.is_random else 0.0)

        if start is None:
            strike, call, options, bonds, shares = contract.replica()
            cash, start = strike * jnp.exp(log_shift(expiry)), None
            rest = bonds * jnp.exp(model.log_discount(expiry)) + shares * asset
        else:
            cash = contract.moneyness * model.prepaid_forward(start) * jnp.exp(log_shift(expiry) - log_shift(start))
            call, options, rest = contract.call, 1.0, 0.0
        labels = [model.law_index(), expiry, *([] if start is None else [start])]
        law = System.of(model), start, expiry
        value, error = by_law(
            functools.partial(_normalised, _settings(self)), law, [cash / asset, call], labels, self.key
        )
        return Estimate(options * asset * value + rest, abs(options) * asset * error)

    def _on_rates(self, model: Model, contract: Any) -> Estimate:
        dates, payoff = PAYOFFS[type(contract)]
        fields = dict(contract.items())
        points = {name: fields.pop(name) for name in _PER_STRIKE if name in fields}

        def one(model: Model, terms: dict[str, Array], points: dict[str, Array]) -> tuple[Array, Array]:
            values = terms | points
            own = eqx.tree_at(lambda c: [getattr(c, name) for name in values], contract, list(values.values()))
            run = self.simulation(model, dates(own), with_stock=False)

            def sample(key: Array) -> tuple[Array, list[Array]]:
                states, stock = run.draw(key)
                last = jax.tree.map(lambda x: x[-1], states)
                return payoff(own, run, states, run.observe(states, stock).discount), self._rate_controls(
                    run.system, last, run.times[-1]
                )

            return run.sampler.average(sample, self.key)

        return Estimate(*for_each_model(one, model, fields, points))

    def _on_paths(self, model: Model, contract: PathPayoff) -> Estimate:
        def discounted(paths: Paths) -> Array:
            axes = Paths(None, 0, 0, 0, 0)  # type: ignore[arg-type]
            return jax.vmap(lambda path: path.discount[-1] * contract.payoff(path), in_axes=(axes,))(paths)

        def one(model: Any, *_: Any) -> Any:
            has_stock = isinstance(model, EquityModel)
            run = self.simulation(
                eqx.tree_at(lambda m: m.spot, model, lax.stop_gradient(model.spot)) if has_stock else model,
                contract.times,
            )

            def sample(key: Array) -> tuple[Array, list[Array]]:
                states, stock, jumps, diffusion = run.draw_weighted(key, LEAST_JUMPS)
                paths, last = run.observe(states, stock), jax.tree.map(lambda x: x[-1], states)
                controls = self._rate_controls(run.system, last, run.times[-1])
                if not has_stock:
                    return discounted(paths), controls
                at_scale = lambda scale: discounted(paths._replace(stock=scale * paths.stock))  # noqa: E731
                amounts = _smooth_in_scale(at_scale, model.spot / run.model.spot, last.variance_integral.mean())
                return jumps.weigh(amounts), jumps.with_controls(controls + [diffusion - 1] * self.controls)

            shape = jax.eval_shape(sample, self.key)[0].shape[1:]
            return [x.reshape(1, *shape) for x in run.sampler.average(sample, self.key)]

        return Estimate(*for_each_model(one, model, (), ()))


def _settings(method: MonteCarlo) -> MonteCarlo:
    """The method without its key, which is the only array in it."""
    return jax.tree.map(lambda _: None, method)


def _smooth_in_scale(amounts: Any, scale: Array, variance: Array) -> Array:
    """`amounts(1)`, with central differences on the same paths as its derivatives in `scale`, whose value is 1.

    A payoff's own derivatives miss its kinks and jumps, and would make gamma zero.
    """
    step, x = lax.stop_gradient(0.05 * jnp.sqrt(variance) + 1e-4), jnp.log(scale)
    centre, up, down = amounts(1.0), amounts(jnp.exp(step)), amounts(jnp.exp(-step))
    return centre + x * (up - down) / (2 * step) + x**2 * (up - 2 * centre + down) / (2 * step**2)


def _normalised(method: MonteCarlo, law: Any, points: list[Array], key: Array) -> Array:
    """An option on a stock that is worth 1 today and pays no dividend, under the system's own rate."""
    (system, start, expiry), (strike, call) = law, points
    sampler, count, exact = (
        Sampler(method.paths, method.sampling),
        stepping.normals_per_step(system),
        stepping.is_exact(system),
    )
    spans, motion = list(itertools.pairwise([0 * expiry, *([] if start is None else [start]), expiry])), system.motion
    lengths = [jnp.maximum(b - a, motion.business_time(b) - motion.business_time(a)) for a, b in spans]
    # The count depends on the dates and the clock alone, so that all other parameters see the same random numbers.
    fixed = -(-method.steps // len(lengths)) if method.steps else 1 if exact else None
    counts = [fixed or jnp.clip(jnp.round(80 * lax.stop_gradient(t) ** 0.8), 32, 2048).astype(int) for t in lengths]
    log_bond = system.own_log_discount(expiry) if method.controls and start is None else None

    def sample(key: Array) -> tuple[Array, list[Array]]:
        sums_key, own_key, *keys = jax.random.split(key, 2 + len(lengths))
        states = [stepping.initial_state(system, sampler.chunk)]
        all_sums = sampler.stretch_sums(sums_key, count, len(lengths), fixed)
        for i, (span, steps) in enumerate(zip(spans, counts, strict=True)):
            stream = sampler.stream(keys[i], count, steps, None if all_sums is None else all_sums[i])
            states.append(stepping.run(system, states[-1], span, steps, *stream, method.scheme == "euler"))
        before, last = states[-2:]
        # Jumps before a later start scale the stock and the strike alike, by a factor of mean 1.
        jumps = leap(motion, jax.random.fold_in(own_key, 1), spans[-1], before, last, LEAST_JUMPS)
        diffusion, stock = jnp.exp(last.shared), jnp.exp(last.shared + jumps.log_mean)
        cash = jnp.exp(before.shared + before.rate_integral - last.rate_integral)
        own_variance = jnp.maximum(last.own_variance - before.own_variance, 0.0)
        variance = own_variance + jumps.variance
        if not method.conditional:
            z = sampler.normals(own_key, 1)[0]
            diffusion *= jnp.exp(safe_sqrt(own_variance) * z - own_variance / 2)
            stock *= jnp.exp(safe_sqrt(variance) * z - variance / 2)

        def payoff(strike: Array) -> Array:
            # With a known bond the put, which is bounded, is simulated, and parity gives the call.
            side = call > 0.5 if log_bond is None else False
            return black(stock[:, None], cash[:, None] * strike, variance[:, None] * method.conditional, side)

        if method.conditional:
            amounts = payoff(strike)
        else:
            held = lax.stop_gradient(strike)
            ratio = jnp.where(held > 0, strike, 1.0) / jnp.where(held > 0, held, 1.0)
            amounts = _smooth_in_scale(lambda scale: payoff(held * scale), ratio, last.variance_integral.mean())
        # The shared noise is a martingale, so its square less its variance has mean zero too. That follows convexity.
        known = last.variance_integral - last.own_variance
        curved = (last.shared + known / 2) ** 2 - known
        controls = method._rate_controls(system, last, expiry) + [diffusion - 1, curved] * method.controls
        controls += [] if log_bond is None or system.rate is None else [cash - jnp.exp(log_bond)]
        return jumps.weigh(amounts), jumps.with_controls(controls)

    value, error = sampler.average(sample, key)
    return jnp.stack([value if log_bond is None else value + call * (1 - strike * jnp.exp(log_bond)), error])
