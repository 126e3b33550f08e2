"""Adaptive simulated annealing (Ingber, 1989), as chains that run side by side."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxsir.calibration.parametrisation.coordinates import Coordinates
from jaxsir.calibration.parametrisation.space import ParameterSpace, Vector
from jaxsir.calibration.residuals.objective import Objective
from jaxsir.compiled.programs import program
from jaxsir.methods.base import check_counts
from jaxsir.methods.fourier import Fourier, LooseFourier


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdaptiveAnnealing:
    """A global search, to pass to `calibrate` as its `optimizer`. It is the one that He and Lin (2024) use.

    Each parameter has its own temperature, T = exp(-c k^(1/D)) after k steps in D dimensions, which sets how far its
    proposals jump. Reannealing reheats the parameters to which the loss is least sensitive, by autodiff. The best
    points of the best chains are then polished by Levenberg-Marquardt.

    Args:
        chains: the first starts from the given point, and the others anywhere within the bounds.
        steps: the number of steps of each chain.
        reanneal_every: the number of steps between reannealings.
        final_temperature: where a parameter that is never reheated ends, from 1.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> smile = pl.DataFrame({"years": 1.0, "strike": [90, 100, 110], "implied_vol": [0.21, 0.2, 0.19]})
        >>> quotes = js.read_quotes(smile, spot=100.0, curve=0.03, dividend=0.0)
        >>> fit = js.calibrate("bs", quotes, optimizer=js.AdaptiveAnnealing(chains=2, steps=100))
        >>> print(f"{fit.model.sigma:.4f}")
        0.1984
    """

    chains: int = 6
    steps: int = 600
    reanneal_every: int = 100
    final_temperature: float = 1e-5

    def __post_init__(self) -> None:
        check_counts(self, chains=1, steps=2, reanneal_every=1)
        if not 0 < self.final_temperature < 1:
            raise ValueError(
                f"AdaptiveAnnealing.final_temperature is {self.final_temperature}: it must be between 0 and 1."
            )

    def search(self, objective: Objective, space: ParameterSpace, key: Array) -> list[Vector]:
        """Return the best parameters that each chain visits, with the lowest loss first."""
        if isinstance(objective.method, Fourier):  # Approximate prices rank points well enough. Slow ones are refused.
            objective = dataclasses.replace(objective, method=LooseFourier.of(Fourier(), 512, 1e-7))
        coordinates = Coordinates.finite(space)
        start = coordinates.to_unit_cube(space.start)
        best, costs = map(np.asarray, _anneal(self, objective, coordinates, start, key))
        return list(np.clip(best[np.argsort(costs)], space.low, space.high))


class _MarkovChain(NamedTuple):
    """The current point of one chain in the unit cube, and the best one that it has visited."""

    point: Float[Array, " parameters"]
    cost: Array
    best: Float[Array, " parameters"]
    best_cost: Array
    ages: Float[Array, " parameters"]
    """The count k in each parameter's temperature, which reannealing sets back."""
    accepted: Array
    """The number of accepted proposals, which is the count k in the temperature of acceptance."""


@functools.partial(program, fixed=1)
def _anneal(
    settings: AdaptiveAnnealing,
    objective: Objective,
    coordinates: Coordinates,
    start: Float[Array, " parameters"],
    key: Array,
) -> tuple[Float[Array, "chains parameters"], Float[Array, " chains"]]:
    """Return each chain's best parameters and their cost. The chains move in the unit cube, the first from `start`."""
    size = len(start)
    c = -math.log(settings.final_temperature) / settings.steps ** (1 / size)

    def temperature(age: Array) -> Array:
        return jnp.exp(-c * age ** (1 / size))

    def cost_of(point: Array) -> Array:
        """Return the logarithm of the loss, so that one temperature suits a loss of any size."""
        cost = jnp.log(objective.loss(coordinates.from_unit_cube(point)) + 1e-30)
        return jnp.where(jnp.isnan(cost), jnp.inf, cost)

    def step(chain: _MarkovChain, key: Array) -> tuple[_MarkovChain, None]:
        """Propose a jump in every parameter, and accept it by the Metropolis rule."""
        draws, heat = jax.random.uniform(key, (size + 1,)), temperature(chain.ages)
        u = 2 * draws[:-1] - 1
        jump = jnp.sign(u) * heat * ((1 + 1 / heat) ** jnp.abs(u) - 1)
        trial = 1 - jnp.abs(1 - jnp.abs(chain.point + jump * (chain.accepted > 0)))  # reflected at both ends
        cost = cost_of(trial)
        take = (cost - chain.cost < -temperature(chain.accepted) * jnp.log(draws[-1])) | jnp.isinf(chain.cost)
        best = jnp.where(cost < chain.best_cost, trial, chain.best)
        point, current = jnp.where(take, trial, chain.point), jnp.where(take, cost, chain.cost)
        return _MarkovChain(
            point, current, best, jnp.minimum(cost, chain.best_cost), chain.ages + 1, chain.accepted + take
        ), None

    def epoch(chain: _MarkovChain, keys: Array) -> tuple[_MarkovChain, None]:
        """Take a step for each key, and then reheat the parameters to which the cost is least sensitive."""
        chain = lax.scan(step, chain, keys)[0]
        sensitivity = jnp.nan_to_num(jnp.abs(jax.grad(cost_of)(chain.best)), posinf=0.0) + 1e-12
        heat = jnp.minimum(temperature(chain.ages) * sensitivity.max() / sensitivity, 1.0)
        return chain._replace(ages=(-jnp.log(heat) / c) ** size), None

    def run(point: Array, key: Array) -> tuple[Array, Array]:
        each = min(settings.reanneal_every, settings.steps)
        first = _MarkovChain(point, jnp.array(jnp.inf), point, jnp.array(jnp.inf), jnp.zeros(size), jnp.zeros(()))
        last = lax.scan(epoch, first, jax.random.split(key, (math.ceil(settings.steps / each), each)))[0]
        return coordinates.from_unit_cube(last.best), last.best_cost

    points_key, chains_key = jax.random.split(key)
    points = jax.random.uniform(points_key, (settings.chains, size)).at[0].set(start)
    return jax.vmap(run)(points, jax.random.split(chains_key, settings.chains))
