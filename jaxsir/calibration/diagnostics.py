"""Whether a fit has converged, and how well the quotes determine its parameters."""

import jax
import numpy as np
import polars as pl
from scipy.optimize import lsq_linear

from jaxsir.calibration.parameters import Space

STATIONARY = 1e-4  # the share of the loss that one more step may still promise
_EXACT = 1e-7  # errors below this share of the typical price count as none
_RESOLUTION = 1e-3  # no market quotes prices more finely than this share of the typical one


def remaining_gain(space: Space, x: np.ndarray, residuals: np.ndarray, jacobian: np.ndarray) -> float:
    """The share of the loss that the best Gauss-Newton step of up to 10% per parameter would remove."""
    if not len(x):
        return 0.0
    reach, size = 0.1 * space.sizes(x), np.linalg.norm(residuals)
    q, r = np.linalg.qr(jacobian * reach / size)
    box = np.maximum((space.low - x) / reach, -1.0), np.minimum((space.high - x) / reach, 1.0)
    step = lsq_linear(r, -q.T @ residuals / size, bounds=box, method="bvls").x
    return float(1 - np.sum((residuals + jacobian @ (step * reach)) ** 2) / size**2)


def has_converged(space: Space, x: np.ndarray, residuals: np.ndarray, jacobian: np.ndarray, scale: float) -> bool:
    """The same test for every optimiser. `scale` is the size of a typical price."""
    exact = np.linalg.norm(residuals) <= max(_EXACT, 100 * float(jax.numpy.finfo(float).eps)) * scale
    return bool(exact or remaining_gain(space, x, residuals, jacobian) < STATIONARY)


def distinct_expiries(expiries: np.ndarray) -> int:
    """How many there are, if those within 5% of each other count as one."""
    count, last = 0, 0.0
    for expiry in np.unique(expiries):
        if expiry >= 1.05 * last:
            count, last = count + 1, expiry
    return count


def parameter_tables(
    space: Space, x: np.ndarray, residuals: np.ndarray, jacobian: np.ndarray, expiries: np.ndarray, scale: float
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A table of name, value, stderr and status, and one of the correlations.

    The errors are those of linearised least squares, in the form of MacKinnon and White (1985) that lets each quote
    have noise of its own size. They assume a right model and independent noise. A parameter at a bound is held there.

    Args:
        expiries: of the quotes that have any weight.
    """
    sizes, count, at_bound = space.sizes(x), len(expiries), space.at_bound(x)
    inner = ~at_bound
    influence = np.zeros((len(x), len(residuals)))  # d parameter / d residual
    leverage = np.zeros(len(residuals))
    if inner.any():
        left, singular, directions = np.linalg.svd(jacobian[:, inner] * sizes[inner], full_matrices=False)
        singular = np.maximum(singular, max(1e-13 * singular[0], 1e-100))
        influence = space.slopes(x)[:, inner] @ (sizes[inner, None] * directions.T / singular) @ left.T
        leverage = (left**2).sum(1)
    measured = len(residuals) - len(x)
    influence[:, measured:] = 0.0  # the pull toward a rest only settles a scale, and has no noise
    freedom = count - inner.sum()
    noise = np.linalg.norm(residuals) / np.sqrt(freedom) if freedom > 0 else np.inf
    # As many quotes as parameters, met exactly, show no noise, so the error is that of the least.
    solved = freedom == 0 and np.linalg.norm(residuals[:measured]) <= _EXACT * scale
    noise = 0.0 if solved else noise
    # A perfect fit to exact prices has no residual, yet says no more about a parameter than real quotes could.
    # Those of one expiry err together, as no model has just the right smile, so only more expiries average that out.
    least = _RESOLUTION * scale / np.sqrt(distinct_expiries(expiries))
    realistic = np.linalg.norm(influence, axis=1) * min(max(noise, least), 1e100)
    root = influence * (residuals / np.maximum(1 - leverage, 1e-3))[None]
    stderr = realistic if solved else np.linalg.norm(root, axis=1)
    vague = np.maximum(realistic, stderr) > 0.5 * sizes
    if (vague & inner).any() and (kept := inner & ~vague).any():
        # Along a long valley the linearisation fails. A parameter that owes most of its error to the valley is
        # therefore trusted only if that error is small.
        alone = np.linalg.norm(np.linalg.pinv(jacobian[:, kept] * sizes[kept]), axis=1) * sizes[kept]
        vague[kept] = (np.linalg.norm(influence, axis=1)[kept] > 2 * alone) & (realistic > 0.05 * sizes)[kept]
    stderr = np.where(vague, np.where(realistic > 1e6 * sizes, np.inf, np.maximum(realistic, stderr)), stderr)
    root = (root if np.linalg.norm(residuals) > _EXACT * scale else influence)[inner]
    root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
    names = np.array(space.names, dtype=str)[inner].tolist()
    correlations = pl.DataFrame(
        {"name": pl.Series(names, dtype=pl.String), **dict(zip(names, root @ root.T, strict=True))}
    )

    leaves = jax.tree.leaves(space.build(x))
    rows = []
    for name, parameter in space.known.items():
        value = parameter.value(leaves)
        if name in space.names:
            i = space.names.index(name)
            status = "at bound" if at_bound[i] else "not identified" if vague[i] else "fitted"
            rows.append((name, value, None if at_bound[i] else float(stderr[i]), status))
        elif not parameter.idle:
            rows.append((name, value, None, "fixed"))
    schema = {"name": pl.String, "value": pl.Float64, "stderr": pl.Float64, "status": pl.String}
    return pl.DataFrame(rows, schema=schema, orient="row"), correlations
