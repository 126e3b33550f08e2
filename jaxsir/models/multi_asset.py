"""Several stocks with correlated Brownian motions and one short rate."""

from collections.abc import Sequence
from types import ModuleType
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxsir.core.checks import CORRELATION, FINITE, as_real, is_traced, require
from jaxsir.core.fields import parameter
from jaxsir.core.types import Converted, Real, RealField, RealLike
from jaxsir.models.base import Model, RateModel
from jaxsir.models.component import Part
from jaxsir.models.equity.base import EquityModel
from jaxsir.models.equity.dividends import CashDividends
from jaxsir.models.equity.dynamics import EquityDynamics
from jaxsir.models.rates.flat import as_rates
from jaxsir.numerics.correlation import SINGULAR, rounding_of, smallest_eigenvalue


def _as_assets(value: object, name: str) -> tuple[EquityModel, ...]:
    """Return a list of equity models as a tuple, or raise an error that names the entry that is not one."""
    if not isinstance(value, list | tuple) or not value:
        raise ValueError(f"{name} must be a list of one or more equity models, as in [first.model, second.model].")
    for i, asset in enumerate(value):
        if not isinstance(asset, EquityModel):
            remedy = "pass its .model" if hasattr(asset, "model") else "it must be an equity model, such as Heston(...)"
            raise ValueError(f"{name}[{i}] is of type {type(asset).__name__}: {remedy}.")
    return tuple(value)


class MultiAsset(Model):
    """Several stocks, each under a model of its own, with correlated Brownian motions and one short rate.

        dS_i/S_i = (r - q_i) dt + sigma_i dW_i,      corr(W_i, W_j) = correlation[i, j]

    Each asset keeps its own distribution, with its `rho` and its `rho_sr`, so a fit to its chain stays valid. It also
    keeps its forwards: a difference between its own curve and the shared one goes into its dividend yield. Variances
    are correlated only through the stocks, and jumps are independent.

    `MonteCarlo` prices a `PathPayoff`, `Cashflows` or an `Autocallable` under it. In their paths, `stock` and
    `variance` have the shape (assets, times).

    Args:
        assets: a list of built-in equity models.
        correlation: the correlation of the Brownian motions, as a matrix of shape (assets, assets) or one number for
            every pair. It must be positive semi-definite, also with the assets' `rho_sr` as one more row. Derivatives
            are in the entries above the diagonal, each of which moves its mirror image too.
        rates: the shared rate model, or a number for a constant rate. The default is that of the first asset, and then
            the rates of all assets must have the same random part.

    Examples:
        >>> import jax
        >>> import jaxsir as js
        >>> assets = [js.BlackScholes(spot=100.0, sigma=sigma, rates=0.05) for sigma in (0.2, 0.3)]
        >>> model = js.MultiAsset(assets=assets, correlation=[[1.0, 0.5], [0.5, 1.0]])
        >>> exchange = js.PathPayoff(payoff=lambda path: (path.stock[0, -1] - path.stock[1, -1]).clip(0), times=[1.0])
        >>> print(f"{js.price(model, exchange, js.MonteCarlo(paths=400_000, key=jax.random.key(0))):.1f}")
        10.5
    """

    assets: Converted[tuple[EquityModel, ...], Sequence[EquityModel]] = parameter(None, convert=_as_assets)
    correlation: RealField = parameter(FINITE, node_axes=2)
    rates: Converted[RateModel | None, RateModel | RealLike | None] = parameter(
        None, default=None, convert=as_rates, is_part=True
    )

    has_many_nodes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        count = len(_as_assets(self.assets, self._label("assets")))
        given = as_real(self.correlation, self._label("correlation"))
        if given.ndim == 0:
            require(CORRELATION, **{self._label("correlation"): given})
            given = given * (1 - np.eye(count)) + np.eye(count)
        if given.shape[-2:] != (count, count):
            raise ValueError(
                f"MultiAsset has {count} assets and a correlation of shape {given.shape}: give a matrix with a row and "
                "a column for each asset, or one number for every pair."
            )
        self.correlation = given
        super().__post_init__()

    def __check_init__(self) -> None:
        if any(rates.dynamics.follows_variance for rates in (self.short_rate, *(x.rates for x in self.assets))):
            raise ValueError(
                "VarianceLinked rates follow the variance of one stock, so the assets of a MultiAsset cannot share "
                "them. Use another rate model."
            )
        for i, asset in enumerate(self.assets):
            if self.rates is None and not _have_same_dynamics(asset.rates, self.short_rate):
                raise ValueError(
                    f"The assets share one short rate, but assets[0] has {self.short_rate.dynamics!r:.120} and "
                    f"assets[{i}] has {asset.rates.dynamics!r:.120}. Fit each chain with the same rates=, or pass the "
                    "one to use as MultiAsset(..., rates=...)."
                )
        if not is_traced((self.correlation, [asset.rho_sr for asset in self.assets])):
            self._check_correlation()

    def _check_correlation(self) -> None:
        """Raise an error unless the concrete `correlation` is a correlation matrix, alone and with `rho_sr` added."""
        matrix, rounding = np.asarray(self.correlation), rounding_of(self.correlation)
        if (gap := abs(matrix - matrix.mT)).max() > rounding:
            *batch, i, j = np.unravel_index(gap.argmax(), gap.shape)
            raise ValueError(
                f"MultiAsset.correlation is not symmetric: it has {matrix[*batch, i, j]} at [{i}, {j}] and "
                f"{matrix[*batch, j, i]} at [{j}, {i}]. Give both places the same value."
            )
        diagonal = matrix.diagonal(0, -2, -1)
        if abs(diagonal - 1).max() > rounding:
            raise ValueError(
                f"MultiAsset.correlation has {diagonal.flat[abs(diagonal - 1).argmax()]} on its diagonal: it must have "
                "1 there. Divide a covariance matrix by the standard deviations of its rows and columns."
            )
        if (smallest := np.linalg.eigvalsh(matrix).min()) < -rounding:
            raise ValueError(
                f"MultiAsset.correlation is not positive semi-definite: its smallest eigenvalue is {smallest:.4g}. No "
                "stocks can have these correlations. Move them toward zero, or estimate all from the same dates."
            )
        if (smallest := np.linalg.eigvalsh(self._with_rate(np)).min()) < -rounding:
            raise ValueError(
                "MultiAsset.correlation, with the assets' rho_sr as one more row, is not positive semi-definite: its "
                f"smallest eigenvalue is {smallest:.4g}. Stocks that move together need similar values of rho_sr, so "
                "bring those closer to each other, or move the correlations toward zero."
            )

    @property
    def is_singular(self) -> bool:
        """Return whether some joint correlation matrix is singular, as with a correlation of 1. If traced, none is."""
        if is_traced((self.correlation, [asset.rho_sr for asset in self.assets])):
            return False
        return bool(np.linalg.eigvalsh(self._with_rate(np)).min() <= SINGULAR)

    @property
    def joint_correlation(self) -> Float[Array, "*batch assets+1 assets+1"]:
        """Return the correlation matrix of the Brownian motions of the rate, which comes first, and of the stocks."""
        return self._with_rate(jnp)

    def _with_rate(self, xp: ModuleType) -> Float[Array, "*batch assets+1 assets+1"]:
        """Return `joint_correlation`, computed with `xp`, which is `numpy` or `jax.numpy`.

        Only the entries of `correlation` above the diagonal are read.
        """
        with_rate = [asset.rho_sr if self.is_correlated(asset) else 0.0 for asset in self.assets]
        batch = np.broadcast_shapes(self.correlation.shape[:-2], *map(np.shape, with_rate))
        size = len(self.assets) + 1
        first_row = xp.stack([xp.broadcast_to(x, batch) for x in (0.0, *with_rate)], -1)[..., None, :]
        others = xp.broadcast_to(self.correlation, (*batch, size - 1, size - 1))
        others = xp.concatenate([xp.zeros((*batch, size - 1, 1)), others], -1)
        upper = xp.triu(xp.concatenate([first_row, others], -2), 1)
        return upper + upper.mT + xp.broadcast_to(xp.eye(size), upper.shape)

    def is_correlated(self, asset: EquityModel) -> bool:
        """Return whether one of the assets is declared to be correlated with a random shared rate."""
        return asset.rho_sr is not None and self.short_rate.dynamics.is_random

    def is_valid(self) -> Bool[Array, "*batch"]:
        given, joint = lax.stop_gradient((jnp.asarray(self.correlation), self.joint_correlation))
        rounding = rounding_of(given)
        # `joint` is built from the upper triangle, so this tests for symmetry and a unit diagonal.
        matches_joint = (abs(given - joint[..., 1:, 1:]) <= rounding).all((-2, -1))
        return super().is_valid() & matches_joint & (smallest_eigenvalue(joint) >= -rounding)

    @property
    def stocks(self) -> tuple[EquityModel, ...]:
        return self.assets

    @property
    def short_rate(self) -> RateModel:
        return self.assets[0].rates if self.rates is None else self.rates

    @property
    def parts(self) -> frozenset[Part]:
        return super().parts.union([Part.SEVERAL_ASSETS], *(asset.parts for asset in self.assets))

    @property
    def cash_dividends(self) -> CashDividends | None:
        """Return the cash dividends of all assets, in the order of the assets. The model must have no batch axes."""
        return _joined([asset.cash_dividends for asset in self.assets])

    def on_shared_rate(self, index: int) -> EquityModel:
        """Return one asset of a model without batch axes, under the shared rate and with its own forwards."""
        own = self.assets[index]
        schedules = [asset.cash_dividends for asset in self.assets]
        only_own = [x if x is None or i == index else x.replace(amounts=0 * x.amounts) for i, x in enumerate(schedules)]
        dividend = 0.0 if own.cash_dividends is None else _joined(only_own)
        return _OnSharedRate(own=own, spot=own.spot, rates=self.short_rate, dividend=dividend)  # type: ignore[arg-type]

    def log_discount(self, t: Real) -> Array:
        return self.short_rate.log_discount(t)

    def bumped(self, shift: Real) -> Self:
        rates = None if self.rates is None else self.rates.bumped(shift)
        return self.replace(assets=[asset.bumped(shift) for asset in self.assets], rates=rates)

    def aged(self, elapsed: Real) -> Self:
        return eqx.tree_at(lambda model: model.assets, self, tuple(asset.aged(elapsed) for asset in self.assets))

    @property
    def label(self) -> str:
        names = ", ".join(type(asset).__name__ for asset in self.assets)
        return f"MultiAsset of {names} with {self.short_rate.label} rates"


class _OnSharedRate(EquityModel):
    """The asset `own` under another short rate, with the dividend yield that keeps its forwards.

    If the asset has cash dividends, `dividend` lists the ex-dates of all assets, with zero amounts on the dates of the
    other assets.
    """

    own: EquityModel

    @property
    def rho_sr(self) -> Array | None:
        return self.own.rho_sr

    @property
    def equity_dynamics(self) -> EquityDynamics:
        return self.own.equity_dynamics

    def log_carry(self, t: Real) -> Array:
        return self.own.log_carry(t) + (self.log_discount(t) - self.own.log_discount(t))

    def vega(self, sensitivities: Self, gamma: Array, expiry: Real) -> Array:
        return self.own.vega(sensitivities.own, gamma, expiry)


def _joined(dividends: list[CashDividends | None]) -> CashDividends | None:
    """Return several schedules of dividends end to end, so that the times need not rise, or None if all are None."""
    lists = [each for each in dividends if each is not None]
    return jax.tree.map(lambda *fields: jnp.concatenate(fields), *lists) if lists else None


def _have_same_dynamics(one: RateModel, other: RateModel) -> bool:
    """Return whether two rate models differ only in today's curve, as far as their values are known."""
    one, other = one.dynamics, other.dynamics
    if not one.is_random or not other.is_random:
        return one.is_random == other.is_random
    if len({jax.tree.structure(one), jax.tree.structure(other)}) > 1:
        return False
    names = [name for name, _ in one.items() if not one.declared(name).curve_only]
    values, others = (jax.tree.leaves([getattr(rates, name) for name in names]) for rates in (one, other))
    return is_traced((values, others)) or all(map(np.array_equal, values, others))
