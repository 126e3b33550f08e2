"""Normal numbers for chunks of paths, and the mean and standard error over all chunks."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

SAMPLINGS = ("plain", "antithetic", "sobol")
_CHUNK = 2048
_SEGMENTS = 8  # Sobol points set the noise's sum over this many stretches of time; plain numbers fill them in
_SOBOL_DIMENSIONS = 512


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Independent samples are single paths, antithetic pairs, or whole chunks of scrambled Sobol points."""

    paths: int
    kind: str

    @property
    def chunk(self) -> int:
        if self.kind == "sobol":  # at least 32 scrambles, for a standard error that can be trusted
            return min(_CHUNK, 1 << max((self.paths // 32).bit_length() - 1, 0))
        return min(_CHUNK, self.paths + self.paths % 2)

    @property
    def group(self) -> int:
        return {"plain": 1, "antithetic": 2, "sobol": self.chunk}[self.kind]

    def normals(self, key: Array, count: int) -> Array:
        """Shape (count, chunk). Single precision halves the cost, and its errors average out far below any of ours."""
        z = jax.random.normal(key, (count, self.chunk // (1 + (self.kind == "antithetic"))), jnp.float32).astype(float)
        return jnp.concatenate([z, -z], axis=1) if self.kind == "antithetic" else z

    def leading(self, key: Array, count: int) -> Array:
        """As `normals`, for the dimensions that matter most."""
        if self.kind != "sobol":
            return self.normals(key, count)
        used = min(count, _SOBOL_DIMENSIONS)
        bits = _scramble(_sobol(used, self.chunk), jax.random.bits(key, (2, used, 1), jnp.uint32))
        z = ndtri(((bits >> 9).astype(float) + 0.5) / 2**23)
        return jnp.concatenate([z, self.normals(jax.random.fold_in(key, 1), count - used)])

    def stream(
        self, key: Array, count: int, steps: Any, sums: Array | None = None
    ) -> tuple[Callable[[Any, Any], Any], Any]:
        """`draw` and its first state, for `steps.run`.

        Args:
            sums: shape (stretches, count, chunk), standard normal: the scaled sums of the noise over equal stretches.
        """

        def plain(_: Any, j: Array) -> tuple[None, Array]:
            return None, self.normals(jax.random.fold_in(key, j), count)

        if sums is None:
            return plain, None
        stretches = len(sums)

        def bridged(left: Array, j: Array) -> tuple[Array, Array]:
            # Draw each step given what is left of its stretch's sum.
            stretch = j * stretches // steps
            first, end = -(-stretch * steps // stretches), -(-(stretch + 1) * steps // stretches)
            remaining = jnp.asarray(end - j, dtype=float)
            left = jnp.where(j == first, sums[stretch] * jnp.sqrt(remaining), left)
            z = left / remaining + jnp.sqrt(1 - 1 / remaining) * plain(None, j)[1]
            return left - z, z

        return bridged, jnp.zeros_like(sums[0])

    def stretch_sums(self, key: Array, count: int, intervals: int, steps: int | None) -> Any:
        """For each interval, the `sums` of `stream`, or None. The coarsest shapes get the first Sobol dimensions."""
        if self.kind != "sobol":
            return None
        each = max(min(_SEGMENTS // intervals, steps or _SEGMENTS), 1)
        total = intervals * each
        cosines = np.cos(np.pi * np.outer(np.arange(total) + 0.5, np.arange(total)) / total)
        z = self.leading(key, total * count).reshape(total, count, self.chunk)
        return jnp.tensordot(cosines / np.linalg.norm(cosines, axis=0), z, 1).reshape(
            intervals, each, count, self.chunk
        )

    def average(self, sample: Callable[[Array], tuple[Array, list[Array]]], key: Array) -> tuple[Array, Array]:
        """The mean of a payoff and its standard error, after regression on controls.

        Args:
            sample: from a chunk's key to its payoffs, shape (chunk, amounts), and its controls, whose means are zero.
        """
        total, per_chunk = math.ceil(self.paths / self.group), self.chunk // self.group

        @jax.checkpoint  # a gradient then keeps one chunk at a time
        def sums_of(i: Array) -> tuple[Array, ...]:
            y, controls = sample(jax.random.fold_in(key, i))
            x = jnp.stack([jnp.ones(self.chunk), *controls], axis=1)
            counted = (i * per_chunk + jnp.arange(per_chunk) < total)[:, None]
            y, x = (counted * v.reshape(self.group, per_chunk, -1).mean(0) for v in (y, x))
            dot = functools.partial(jnp.matmul, precision="highest")
            return dot(x.T, x) / total, dot(x.T, y) / total, (y**2).sum(0) / total

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(sums_of, jnp.array(0)))
        chunks = math.ceil(total / per_chunk)
        xx, xy, yy = lax.fori_loop(0, chunks, lambda i, sums: jax.tree.map(jnp.add, sums, sums_of(i)), zeros)

        # A control that does not vary, as at zero volatility, is left out.
        eps = jnp.finfo(xx.dtype).eps
        used = (jnp.arange(len(xx)) == 0) | (
            jnp.diag(xx) - xx[0] ** 2 > jnp.maximum(100 * eps * jnp.diag(xx), eps**1.25)
        )
        ridge = jnp.where(jnp.arange(len(xx)) == 0, 0.0, eps**0.7 * jnp.diag(xx))
        inverse = jnp.linalg.inv(jnp.where(used[:, None] & used[None], xx + jnp.diag(ridge), jnp.eye(len(xx))))
        slopes = inverse @ (used[:, None] * xy)
        spread = jnp.maximum(yy - (slopes * xy).sum(0), 0.0) * inverse[0, 0] / jnp.maximum(total - used.sum(), 1)
        return slopes[0], lax.stop_gradient(jnp.sqrt(spread) + 64 * eps * jnp.sqrt(yy))


@functools.cache
def _sobol(dimensions: int, points: int) -> np.ndarray:
    from scipy.stats import qmc

    unit = qmc.Sobol(max(dimensions, 1), scramble=False).random_base2(points.bit_length() - 1)
    return (unit.T[:dimensions] * 2.0**32).astype(np.uint32)


def _reverse_bits(x: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        x = ((x >> shift) & np.uint32(mask)) | ((x & np.uint32(mask)) << shift)
    return x


def _scramble(points: np.ndarray, seeds: Array) -> Array:
    """Owen's nested scrambling by a hash in which each bit depends only on those above it (Burley, 2020)."""
    x = _reverse_bits(jnp.asarray(points)) + seeds[0]
    x *= seeds[1] | 1
    for factor in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
        x ^= x * np.uint32(factor)
    return _reverse_bits(x)
