"""Random numbers for chunks of paths."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxsir.methods.monte_carlo import bits

SAMPLINGS = ("plain", "antithetic", "sobol")
_CHUNK = 2048
_SEGMENTS = 8  # Sobol points set the noise's sum over this many stretches of time; plain numbers fill them in
_SOBOL_DIMENSIONS = 512


class Stream(NamedTuple):
    """The random numbers of an interval, by the index of the step."""

    normals: Callable[[Any, Any], tuple[Any, Array]]
    """Maps the stream's state and the index to its next state and normal numbers of shape (count, paths)."""
    state: Any
    uniforms: Callable[[Any], Array]


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Independent samples are single paths, antithetic pairs, or whole chunks of scrambled Sobol points."""

    paths: int
    kind: str
    planned: int
    """The number of paths for which steps, controls and bumps are chosen. It exceeds `paths` in a part of a run."""

    @property
    def chunk(self) -> int:
        if self.kind == "sobol":  # at least 64 scrambles, for a standard error that can be trusted
            return min(_CHUNK, 1 << max((self.planned // 64).bit_length() - 1, 0))
        return min(_CHUNK, self.paths + self.paths % 2)

    @property
    def group(self) -> int:
        return {"plain": 1, "antithetic": 2, "sobol": self.chunk}[self.kind]

    @property
    def samples(self) -> int:
        return math.ceil(self.paths / self.group)

    @property
    def chunks(self) -> int:
        return math.ceil(self.samples * self.group / self.chunk)

    def counted(self, chunk: Array) -> Array:
        """Return whether each path of the chunk with that index is among the samples, in the shape (paths, 1)."""
        each = self.chunk // self.group
        return (chunk * each + np.arange(self.chunk) % each < self.samples)[:, None]

    def normals(self, key: Array, count: int) -> Array:
        """Shape (count, chunk)."""
        return self._normals(bits.seed(key), jnp.array(0), count)

    def _normals(self, seed: Array, draw: Array, count: int) -> Array:
        z = bits.normals(bits.words(seed, draw, (count, self.chunk // (1 + (self.kind == "antithetic")))))
        return jnp.concatenate([z, -z], axis=1) if self.kind == "antithetic" else z

    @property
    def precision(self) -> float:
        """Return the square of the accuracy that is aimed at, relative to that of 100,000 plain paths."""
        return self.planned * (10 if self.kind == "sobol" else 1) / 1e5

    def leading(self, key: Array, count: int) -> Array:
        """As `normals`, for the dimensions that matter most."""
        if self.kind != "sobol":
            return self.normals(key, count)
        used = min(count, _SOBOL_DIMENSIONS)
        points = _scramble(_sobol(used, self.chunk), jax.random.bits(key, (2, used, 1), jnp.uint32))
        z = ndtri(((points >> 9).astype(float) + 0.5) / 2**23)
        return jnp.concatenate([z, self.normals(jax.random.fold_in(key, 1), count - used)])

    def stream(self, key: Array, count: int, uniforms: int, steps: Any, sums: Array | None) -> Stream:
        """Return `count` normal and so many uniform rows for each step.

        `sums` are standard normal, of shape (stretches, count, chunk): the scaled noise of equal stretches of time.
        """
        seed = bits.seed(key)

        def plain(_: object, j: Array) -> tuple[None, Array]:
            return None, self._normals(seed, 2 * j, count)

        def coins(j: Array) -> Array:
            return bits.uniforms(bits.words(seed, 2 * j + 1, (uniforms, self.chunk)))

        if sums is None or not count:
            return Stream(plain, None, coins)
        stretches = len(sums)

        def bridged(left: Array, j: Array) -> tuple[Array, Array]:
            # Draw each step given what is left of its stretch's sum.
            stretch = j * stretches // steps
            first, end = -(-stretch * steps // stretches), -(-(stretch + 1) * steps // stretches)
            remaining = jnp.asarray(end - j, dtype=float)
            left = jnp.where(j == first, sums[stretch] * jnp.sqrt(remaining), left)
            z = left / remaining + jnp.sqrt(1 - 1 / remaining) * plain(None, j)[1]
            return left - z, z

        return Stream(bridged, jnp.zeros_like(sums[0]), coins)

    def stretch_sums(self, key: Array, count: int, intervals: int, steps: int | None) -> Any:
        """For each interval, the `sums` of `stream`, or None. The coarsest shapes get the first Sobol dimensions."""
        if self.kind != "sobol":
            return None
        each = max(min(_SEGMENTS // intervals, steps or _SEGMENTS), 1)
        total = intervals * each
        cosines = np.cos(np.pi * np.outer(np.arange(total) + 0.5, np.arange(total)) / total)
        z = self.leading(key, total * count).reshape(total, count, self.chunk)
        sums = jnp.tensordot(cosines / np.linalg.norm(cosines, axis=0), z, 1, precision="highest")
        return sums.reshape(intervals, each, count, self.chunk)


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
