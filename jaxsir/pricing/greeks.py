"""Greeks by automatic differentiation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxsir.compiled.programs import program
from jaxsir.contracts.base import Contract
from jaxsir.contracts.paths import UserContract
from jaxsir.core.caller import warn_caller
from jaxsir.core.fields import map_fields
from jaxsir.core.meshes import on_any_mesh
from jaxsir.core.types import RealLike
from jaxsir.methods.base import CheckedResult, Method
from jaxsir.methods.choice import choose
from jaxsir.methods.rows import for_each_model
from jaxsir.models.base import Model
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.multi_asset import MultiAsset
from jaxsir.pricing.prices import flags_of, guard, masked, run


class Greeks(NamedTuple):
    """What `greeks` returns. Each field has the shape of the prices.

    Under a rate model there is no stock, so delta, gamma and vega are zero. Under a `MultiAsset`, delta and vega have a
    last axis of assets and gamma has two, and `sensitivities.correlation[i, j]` is the derivative in a correlation for
    i < j.

    Attributes:
        price: the price, as `price` gives it.
        delta: the derivative in the spot. A local volatility stays fixed in the stock's price.
        gamma: the second derivative in the spot.
        vega: the derivative in today's volatility (`sigma`, or sqrt(`v0`)), so 100 times the change per point. With two
            factors it is sqrt(slow.v0 + fast.v0), and both keep their shares. Jumps and the clock are held. Under
            `LocalVol` it is for a parallel shift of the local volatility.
        theta: the change per year of passing time, with every field of the model unchanged. Under a clock, it therefore
            runs at the speed just before the expiry. Only the ex-dates of `CashDividends` draw nearer.
        rho: the derivative in a parallel shift of the zero curve.
        sensitivities: the model's own tree, holding d price / d field. A curve adds a last axis of nodes. It is None
            if they were not asked for.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> result = js.greeks(model, js.European(strike=100.0, expiry=1.0))
        >>> print(f"{result.vega / 100:.4f} per point, {result.theta / 365:.4f} per day")
        0.3752 per point, -0.0176 per day
    """

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    theta: Array
    rho: Array
    sensitivities: Any  # of the model's own class


def greeks(
    model: Model | RealLike, contract: Contract, method: Method | None = None, sensitivities: bool = True
) -> Greeks:
    """The price of each contract and its derivatives, at a cost linear in the number of contracts.

    Args:
        model: an equity model, a rate model, or a number for a constant rate.
        contract: what to price.
        method: how to price. The default is the fastest deterministic method that converges.
        sensitivities: whether to differentiate in every field of the model too. On a grid, and under a model with
            curves, that takes far longer than the five standard Greeks.

    Returns:
        `Greeks`, whose docstring gives the units.

    Examples:
        >>> import jaxsir as js
        >>> model = js.BlackScholes(spot=100.0, sigma=0.2, rates=0.05)
        >>> result = js.greeks(model, js.European(strike=100.0, expiry=1.0))
        >>> print(f"{result.delta:.4f} {result.gamma:.4f} {result.vega:.2f} {result.sensitivities.rates.rate:.2f}")
        0.6368 0.0188 37.52 53.23
    """
    result = run(greeks_program_for(sensitivities), model, contract, method, derivatives=1)
    if sensitivities:
        warn_if_singular(model)
    return result


def warn_if_singular(model: object) -> None:
    """Warn the caller of a verb if the model's correlations have no derivatives."""
    if isinstance(model, MultiAsset) and model.is_singular:
        warn_caller(
            "The correlation matrix is singular, so the derivatives in the correlations and in rho_sr are NaN. The "
            "other Greeks are not affected. Move the correlations slightly toward zero to get those derivatives.",
            RuntimeWarning,
        )


def greeks_program_for(sensitivities: bool) -> Callable[..., CheckedResult]:
    """Return the compiled program of `greeks`, with or without the sensitivities to the model's fields."""
    return greeks_program if sensitivities else standard_greeks_program


def _no_shift(field: Array, node_axes: int) -> Array:
    """Return a zero shift for a field: one number, or one for each node of a curve.

    A price depends on one element of each field, so shifting the whole field at once gives every price its own
    derivative in a single forward pass, however large the batch is.
    """
    return jnp.zeros(field.shape[field.ndim - node_axes :])


@program
@on_any_mesh
def greeks_program(model: Model, contract: Contract, method: Method | None) -> CheckedResult:
    """Return the Greeks with the sensitivities, and the flags of unreliable prices. It is compiled and never warns."""
    chosen = choose(model, contract, method)
    with jax.numpy_rank_promotion("allow"):
        mask = guard(model, contract)
        if isinstance(model, MultiAsset):
            return _by_asset(model, contract, chosen, mask, sensitivities=True)
        if model.has_many_nodes or _reverse_is_cheaper(model, contract, chosen):
            return _in_reverse_mode(model, contract, chosen, mask)

        def moved(model: Model, shifts: PyTree) -> Model:
            return jax.tree.map(jnp.add, model, shifts)

        found, unreliable = _in_forward_mode(model, contract, chosen, mask, moved, map_fields(_no_shift, model))
        if isinstance(model, EquityModel):
            found = found._replace(vega=model.vega(found.sensitivities, found.gamma, getattr(contract, "expiry", 0.0)))
        return CheckedResult(found, unreliable)


class _Shifts(NamedTuple):
    """The shifts of a stock's spot and volatility, whose derivatives give delta and vega."""

    spot: Array
    vol: Array


def _shifted(model: Model, shifts: _Shifts) -> Model:
    """Return an equity model with its spot and its volatility shifted, and any other model as it is."""
    if not isinstance(model, EquityModel):
        return model
    return eqx.tree_at(lambda m: m.spot, model.with_vol_shift(shifts.vol), model.spot + shifts.spot)


@program
@on_any_mesh
def standard_greeks_program(model: Model, contract: Contract, method: Method | None) -> CheckedResult:
    """Return the Greeks without the sensitivities, and the flags of unreliable prices. It is compiled."""
    chosen = choose(model, contract, method)
    with jax.numpy_rank_promotion("allow"):
        if isinstance(model, MultiAsset):
            return _by_asset(model, contract, chosen, guard(model, contract), sensitivities=False)
        no_shifts = _Shifts(jnp.zeros(()), jnp.zeros(()))
        found, unreliable = _in_forward_mode(model, contract, chosen, guard(model, contract), _shifted, no_shifts)
        if isinstance(model, EquityModel):
            unmoved = jax.tree.map(jnp.zeros_like, model)
            from_gamma = model.vega(unmoved, found.gamma, getattr(contract, "expiry", 0.0))
            found = found._replace(vega=found.sensitivities.vol + from_gamma)
        return CheckedResult(found._replace(sensitivities=None), unreliable)


class _FirstOrder(NamedTuple):
    """The prices and their first derivatives, from one pass in forward mode."""

    sensitivities: PyTree
    theta: Array
    rho: Array
    half_gamma: list[Array]
    """Holds one array if the method bumps the spot, and is otherwise empty."""
    price: Array
    unreliable: Array | None


def _in_forward_mode(
    model: Model,
    contract: Contract,
    method: Method,
    mask: Array,
    moved: Callable[[Model, PyTree], Model],
    no_shifts: PyTree,
) -> CheckedResult:
    """Return the Greeks from forward-mode passes, with a vega of zero for the caller to fill in.

    `moved(model, shifts)` shifts the model, and `no_shifts` is a pytree of zero shifts with a field `spot`. The
    sensitivities are the derivatives in those shifts. `mask` is the `guard` of the prices.
    """
    bumps_spot = method.bumps_spot(model, contract)

    def first_order(model: Model) -> _FirstOrder:
        """Return the prices with their derivatives in the model's fields, in time and in the rates, in one pass."""

        def shifted(
            shifts: PyTree, elapsed: Array, parallel: Array, spot_variance: list[Array]
        ) -> tuple[Array, tuple[Array, Array | None]]:
            checked = method.checked_after(moved(model, shifts).bumped(parallel), contract, elapsed, *spot_variance)
            value = masked(mask, checked.result)
            return value, (value, flags_of(checked, value))

        zero = jnp.zeros(())
        jacobian = jax.jacfwd(shifted, argnums=(0, 1, 2, 3), has_aux=True)
        (sensitivities, theta, rho, half_gamma), (value, flags) = jacobian(no_shifts, zero, zero, [zero] * bumps_spot)
        return _FirstOrder(sensitivities, theta, rho, half_gamma, value, flags)

    # Differentiating the first pass again, in the spot alone, shares all that does not depend on the spot.
    def delta_at(spot: Array) -> tuple[Array, _FirstOrder]:
        result = first_order(eqx.tree_at(lambda m: m.spot, model, spot))
        return result.sensitivities.spot, result

    if not isinstance(model, EquityModel):
        result = first_order(model)
        delta = gamma = 0 * result.price
    elif bumps_spot:
        result = first_order(model)
        delta, gamma = result.sensitivities.spot, 2 * result.half_gamma[0]
    elif method.bumps_parameters:  # a second pass over the first would repeat all its bumps
        result = first_order(model)
        delta, gamma = (masked(mask, x) for x in _delta_and_gamma(model, contract, method))
    else:
        delta, gamma, result = jax.jvp(delta_at, (model.spot,), (jnp.ones_like(model.spot),), has_aux=True)
    sensitivities, theta, rho, _, value, unreliable = result
    return CheckedResult(Greeks(value, delta, gamma, 0 * value, theta, rho, sensitivities), unreliable)


def _reverse_is_cheaper(model: Model, contract: Contract, method: Method) -> bool:
    """Return whether a reverse pass for each price beats a forward pass for each number in the model.

    A reverse pass costs about as much as four forward ones, but those serve all the prices that share a solve.
    """
    if not isinstance(model, EquityModel) or not method.differentiates_solves(model, contract):
        return False
    numbers = sum(x.size for x in jax.tree.leaves(map_fields(_no_shift, model)))
    dates = [np.prod(contract.shape_of(name)) for name in contract.dates]
    return bool(numbers > 4 * max(np.prod(contract.shape) / max(dates), 4))


def _delta_and_gamma(model: EquityModel, contract: Contract, method: Method) -> tuple[Array, Array]:
    """Return the first and the second derivative of the prices in the spot, by forward mode twice."""

    def at(spot: Array) -> Array:
        return method.checked_for_greeks(eqx.tree_at(lambda m: m.spot, model, spot), contract).result

    ones = (jnp.ones_like(model.spot),)

    def delta_at(spot: Array) -> Array:
        return jax.jvp(at, (spot,), ones)[1]

    return jax.jvp(delta_at, (model.spot,), ones)


def _in_reverse_mode(model: Model, contract: Contract, method: Method, mask: Array) -> CheckedResult:
    """Return the Greeks from one reverse pass for each price, in place of a forward pass for each node of the model."""

    def one(model: EquityModel, single: Contract) -> CheckedResult:
        """Return the Greeks of a single contract under one model, with their flag."""

        def shifted(model: Model, shifts: Array) -> tuple[Array, CheckedResult]:
            parallel, elapsed, spot_variance = shifts[0], shifts[1], shifts[2]
            checked = method.checked_after(model.bumped(parallel), single, elapsed, spot_variance)
            return checked.result, checked

        (sensitivities, slopes), checked = jax.jacrev(shifted, (0, 1), has_aux=True)(model, jnp.zeros(3))
        value, (rho, theta, half_gamma) = checked.result, jnp.moveaxis(slopes, -1, 0)
        bumps_spot = method.bumps_spot(model, single)
        delta, gamma = (sensitivities.spot, 2 * half_gamma) if bumps_spot else _delta_and_gamma(model, single, method)
        vega = model.vega(sensitivities, gamma, getattr(single, "expiry", 0.0))
        return CheckedResult(Greeks(value, delta, gamma, vega, theta, rho, sensitivities), flags_of(checked, value))

    return _for_each_price(one, model, contract, mask)


def _by_asset(model: MultiAsset, contract: Contract, method: Method, mask: Array, sensitivities: bool) -> CheckedResult:
    """Return the Greeks under several assets, from one reverse pass for each price."""
    count = len(model.assets)

    def one(model: MultiAsset, single: Contract) -> CheckedResult:
        """Return the Greeks by asset of a single contract under one model, with their flag."""

        def shifted(inputs: tuple[PyTree, ...]) -> tuple[Array, CheckedResult]:
            fields, spots, vols, parallel, elapsed, spot_covariance = inputs
            moved = model if fields is None else fields
            assets = tuple(map(_shifted, moved.assets, map(_Shifts, spots, vols)))
            moved = eqx.tree_at(lambda m: m.assets, moved, assets).bumped(parallel)
            checked = method.checked_after(moved, single, elapsed, spot_covariance)
            return checked.result, checked

        no_shifts = [jnp.zeros(shape) for shape in (count, count, (), (), (count, count))]
        slopes, checked = jax.jacrev(shifted, has_aux=True)((model if sensitivities else None, *no_shifts))
        in_fields, delta, vega, rho, theta, half_gamma = slopes
        found = Greeks(checked.result, delta, 2 * half_gamma, vega, theta, rho, in_fields)
        return CheckedResult(found, flags_of(checked, checked.result))

    return _for_each_price(one, model, contract, mask)


def _for_each_price(
    function: Callable[[Any, Contract], CheckedResult], model: Model, contract: Contract, mask: Array
) -> CheckedResult:
    """Return the Greeks that `function` gives for each single model and single contract, in the prices' shape."""

    def one(model: Model, terms: Contract | None, _: object) -> CheckedResult:
        return jax.tree.map(lambda x: x[None], function(model, terms or contract))

    result, unreliable = for_each_model(one, model, () if isinstance(contract, UserContract) else contract, ())
    return CheckedResult(jax.tree.map(lambda x: masked(mask, x), result), unreliable)
