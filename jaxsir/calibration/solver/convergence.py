"""Whether a fit has converged."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.optimize import lsq_linear

from jaxsir.calibration.parametrisation.space import ParameterSpace, Vector

STATIONARY = 1e-4  # A fit has converged if one more step promises less than this share of the loss.
EXACT = 1e-7  # Errors below this share of the typical price count as none.


def remaining_gain(
    space: ParameterSpace,
    x: Vector,
    residuals: Float[np.ndarray, " residuals"],
    jacobian: Float[np.ndarray, "residuals parameters"],
    scale: float = 0.0,
) -> float:
    """Return the share of the loss that the best Gauss-Newton step of up to 10% per parameter would remove.

    It is zero if the errors are negligible beside `scale`, the size of a typical price.
    """
    negligible = max(EXACT, 100 * float(jnp.finfo(jnp.result_type(float)).eps)) * scale
    if not len(x) or np.linalg.norm(residuals) <= negligible:
        return 0.0
    reach, size = 0.1 * space.sizes(x), np.linalg.norm(residuals)
    q, r = np.linalg.qr(jacobian * reach / size)
    box = np.maximum((space.low - x) / reach, -1.0), np.minimum((space.high - x) / reach, 1.0)
    step = lsq_linear(r, -q.T @ residuals / size, bounds=box, method="bvls").x
    return float(1 - np.sum((residuals + jacobian @ (step * reach)) ** 2) / size**2)


def has_converged(
    space: ParameterSpace,
    x: Vector,
    residuals: Float[np.ndarray, " residuals"],
    jacobian: Float[np.ndarray, "residuals parameters"],
    scale: float,
) -> bool:
    """Return whether the point x is a minimum, by a test that is the same for every optimiser.

    `scale` is the size of a typical price.
    """
    return remaining_gain(space, x, residuals, jacobian, scale) < STATIONARY
