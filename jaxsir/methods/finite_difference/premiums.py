"""The premium for early exercise over a whole chain comes from coarse grids at a few strikes of each expiry."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxsir.compiled.programs import program
from jaxsir.compiled.threads import side_by_side
from jaxsir.methods.finite_difference.mesh import Resolution
from jaxsir.methods.finite_difference.options import GridOptions, scales_with_spot, solve_options
from jaxsir.methods.system import FactorSystem
from jaxsir.models.equity.base import EquityModel

# Each tuple is indexed by the number of factors. The grids can be coarse, since most of their error is the same with
# and without early exercise, and cancels.
_ONE_COLUMN = Resolution(40, 5, 16), Resolution(120, 44, 40), Resolution(120, 50, 60)
_MANY_COLUMNS = Resolution(20, 5, 6), Resolution(60, 20, 20)


def exercise_premiums(
    model: EquityModel,
    expiries: Float[np.ndarray, " groups"],
    calls: Bool[np.ndarray, " groups"],
    strikes: Float[np.ndarray, "groups strikes"],
) -> Float[np.ndarray, "2 groups strikes"]:
    """Return the premiums under one model, and the same grids' European prices. A group has one expiry and one type."""
    groups = list(zip(expiries, calls, strikes, strict=True))
    one = functools.partial(_premiums, model)
    first = np.asarray(one(*groups[0]))  # The first call compiles the program for all.
    return np.stack([first, *side_by_side(lambda group: np.asarray(one(*group)), groups[1:])], axis=1)


@program
@jax.numpy_rank_promotion("allow")
def _premiums(
    model: EquityModel, expiry: Float[Array, ""], call: Bool[Array, ""], strikes: Float[Array, " strikes"]
) -> Float[Array, "2 strikes"]:
    """Return the early-exercise premiums and the grid's European prices of one expiry and type, stacked."""
    is_homogeneous, factors = scales_with_spot(model), len(FactorSystem.of(model).factors)
    options = GridOptions(
        jnp.ones(1) if is_homogeneous else strikes, expiry, call, call, is_american=True, with_european=True
    )
    solution = solve_options((_ONE_COLUMN if is_homogeneous else _MANY_COLUMNS)[factors], model, options)

    def premium(column: Array | int, spot: Array) -> Array:
        european = solution.european_column(column).at(spot)
        return jnp.stack([jnp.maximum(solution.column(column).at(spot) - european, 0.0), european])

    if is_homogeneous:
        return strikes * premium(0, model.spot / strikes)
    return jax.vmap(premium, (0, None), out_axes=1)(jnp.arange(len(strikes)), model.spot)
