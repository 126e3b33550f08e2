"""How well the quotes determine the parameters of a fit.

The errors are those of linearised least squares, in the form of MacKinnon and White (1985) that lets each quote have
noise of its own size. They assume a right model and independent noise. A parameter at a bound is held there.
"""

from typing import NamedTuple

import jax
import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir.calibration.parametrisation.space import Mask, ParameterSpace, Vector
from jaxsir.calibration.solver.convergence import EXACT

_RESOLUTION = 1e-3  # No market quotes prices more finely than this share of the typical one.


class _Errors(NamedTuple):
    """The uncertainty of the free parameters of a fit."""

    stderr: Vector
    unidentified: Mask
    """Whether the quotes fail to identify each parameter."""
    root: Float[np.ndarray, "parameters residuals"]
    """A matrix whose product with its transpose is proportional to the covariance."""


def distinct_expiries(expiries: Float[np.ndarray, " quotes"]) -> int:
    """Return the number of expiries, where those within 5% of each other count as one."""
    count, last = 0, 0.0
    for expiry in np.unique(expiries):
        if expiry >= 1.05 * last:
            count, last = count + 1, expiry
    return count


def parameter_tables(
    space: ParameterSpace,
    x: Vector,
    residuals: Float[np.ndarray, " residuals"],
    jacobian: Float[np.ndarray, "residuals parameters"],
    expiries: Float[np.ndarray, " quotes"],
    scale: float,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the tables for `Fit.parameters` and `Fit.correlations` at the minimum x."""
    errors = _errors(space, x, residuals, jacobian, expiries, scale)
    inner = ~space.at_bound(x)
    return _parameter_table(space, x, errors), _correlation_table(
        np.array(space.names, dtype=str)[inner], errors.root[inner]
    )


def _errors(
    space: ParameterSpace,
    x: Vector,
    residuals: Float[np.ndarray, " residuals"],
    jacobian: Float[np.ndarray, "residuals parameters"],
    expiries: Float[np.ndarray, " quotes"],
    scale: float,
) -> _Errors:
    """Return the standard errors at the minimum x, which parameters are not identified, and a covariance root.

    `expiries` are those of the quotes that have any weight, and `scale` is the size of a typical price.
    """
    sizes, inner = space.sizes(x), ~space.at_bound(x)
    influence, leverage = _influence(space, x, jacobian)
    measured = len(residuals) - len(x)
    influence[:, measured:] = 0.0  # The pull toward a prior value only settles a scale, and has no noise.
    per_unit_noise = np.linalg.norm(influence, axis=1)

    # As many quotes as parameters, met exactly, show no noise, so the errors then come from `least_noise`.
    freedom = len(expiries) - inner.sum()
    solved = freedom == 0 and np.linalg.norm(residuals[:measured]) <= EXACT * scale
    if freedom > 0:
        noise = float(np.linalg.norm(residuals) / np.sqrt(freedom))
    else:
        noise = 0.0 if solved else np.inf
    # A perfect fit to exact prices has no residual, yet says no more about a parameter than real quotes could.
    # Quotes of one expiry err together, as no model has just the right smile, so only more expiries average that out.
    least_noise = _RESOLUTION * scale / np.sqrt(distinct_expiries(expiries))
    realistic = per_unit_noise * min(max(noise, least_noise), 1e100)
    root = influence * (residuals / np.maximum(1 - leverage, 1e-3))[None]
    stderr = realistic if solved else np.linalg.norm(root, axis=1)

    cautious = np.maximum(realistic, stderr)
    unidentified = cautious > 0.5 * sizes
    if (unidentified & inner).any() and (kept := inner & ~unidentified).any():
        # Along a long valley the linearisation fails. A parameter that owes most of its error to the valley is
        # therefore trusted only if that error is small.
        without_valley = np.linalg.norm(np.linalg.pinv(jacobian[:, kept] * sizes[kept]), axis=1) * sizes[kept]
        unidentified[kept] = (per_unit_noise[kept] > 2 * without_valley) & (realistic > 0.05 * sizes)[kept]
    cautious[realistic > 1e6 * sizes] = np.inf
    has_residuals = np.linalg.norm(residuals) > EXACT * scale
    return _Errors(np.where(unidentified, cautious, stderr), unidentified, root if has_residuals else influence)


def _influence(
    space: ParameterSpace, x: Vector, jacobian: Float[np.ndarray, "residuals parameters"]
) -> tuple[Float[np.ndarray, "parameters residuals"], Float[np.ndarray, " residuals"]]:
    """Return the pseudo-inverse of the Jacobian in the model's parameters, and each residual's leverage.

    The first is d parameter / d residual up to its sign, with coordinates at a bound held. The second is the diagonal
    of the hat matrix.
    """
    sizes, inner = space.sizes(x), ~space.at_bound(x)
    if not inner.any():
        return np.zeros((len(x), len(jacobian))), np.zeros(len(jacobian))
    left, singular, directions = np.linalg.svd(jacobian[:, inner] * sizes[inner], full_matrices=False)
    singular = np.maximum(singular, max(1e-13 * singular[0], 1e-100))
    influence = space.slopes(x)[:, inner] @ (sizes[inner, None] * directions.T / singular) @ left.T
    leverage = (left**2).sum(1)
    return influence, leverage


def _correlation_table(names: np.ndarray, root: Float[np.ndarray, "names residuals"]) -> pl.DataFrame:
    """Return the table of correlations of the named parameters, whose covariance is proportional to root root'."""
    unit = root / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
    columns = dict(zip(names.tolist(), unit @ unit.T, strict=True))
    return pl.DataFrame({"name": pl.Series(names.tolist(), dtype=pl.String), **columns})


def _parameter_table(space: ParameterSpace, x: Vector, errors: _Errors) -> pl.DataFrame:
    """Return the name, value, stderr and status of each parameter at the point x, except those without effect."""
    leaves, at_bound = jax.tree.leaves(space.build(x)), space.at_bound(x)
    rows: list[tuple[str, float, float | None, str]] = []
    for name, parameter in space.known.items():
        value = parameter.value(leaves)
        if name not in space.names:
            rows += [] if parameter.replaced_by_curve else [(name, value, None, "fixed")]
        elif at_bound[i := space.names.index(name)]:
            rows.append((name, value, None, "at bound"))
        else:
            rows.append(
                (name, value, float(errors.stderr[i]), "not identified" if errors.unidentified[i] else "fitted")
            )
    schema = {"name": pl.String, "value": pl.Float64, "stderr": pl.Float64, "status": pl.String}
    return pl.DataFrame(rows, schema=schema, orient="row")
