"""Random numbers for chunks of paths."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float, Int, PyTree, UInt32

from jaxsir.methods.monte_carlo import bits

SAMPLINGS = ("plain", "antithetic", "sobol")
_CHUNK = 2048
# Sobol points set the Brownian increments over this many stretches of time, and pseudo-random numbers fill them in.
_SEGMENTS = 8
_SOBOL_DIMENSIONS = 512


class Stream(NamedTuple):
    """The random numbers of the steps in one interval, as functions of the step's index."""

    normals: Callable[[PyTree, Array], tuple[PyTree, Float[Array, "count paths"]]]
    """This maps the stream's state and a step's index to the next state and the step's standard normal numbers."""
    state: Float[Array, "count paths"] | None
    """The initial state. Under a Brownian bridge, the state is the part of a stretch's sum that is still to come."""
    uniforms: Callable[[Array], Float[Array, "uniforms paths"]]
    """This maps a step's index to its uniform numbers."""


@dataclasses.dataclass(frozen=True)
class Sampler:
    """A source of random numbers for `paths` paths, which are simulated one chunk at a time.

    An independent sample is a single path, an antithetic pair, or a whole chunk of scrambled Sobol points.
    """

    paths: int
    kind: str
    planned: int
    """The number of paths for which steps, controls and bumps are chosen. It exceeds `paths` in a part of a run."""

    @property
    def chunk(self) -> int:
        """The number of paths in one chunk."""
        if self.kind == "sobol":  # at least 64 scrambles, for a standard error that can be trusted
            return min(_CHUNK, 1 << max((self.planned // 64).bit_length() - 1, 0))
        return min(_CHUNK, self.paths + self.paths % 2)

    @property
    def group(self) -> int:
        """The number of paths that make up one independent sample."""
        return {"plain": 1, "antithetic": 2, "sobol": self.chunk}[self.kind]

    @property
    def samples(self) -> int:
        """The number of independent samples."""
        return math.ceil(self.paths / self.group)

    @property
    def chunks(self) -> int:
        """The number of chunks that hold all samples."""
        return math.ceil(self.samples * self.group / self.chunk)

    def counted(self, chunk: Int[Array, ""]) -> Bool[Array, "paths 1"]:
        """Return whether each path of the chunk with that index counts. The last chunk can have surplus paths."""
        each = self.chunk // self.group
        return (chunk * each + np.arange(self.chunk) % each < self.samples)[:, None]

    def normals(self, key: Array, count: int) -> Float[Array, "count paths"]:
        """Return `count` rows of pseudo-random standard normal numbers for one chunk."""
        return self._normals(bits.seed(key), jnp.array(0), count)

    def _normals(self, seed: UInt32[Array, " 2"], draw: Int[Array, ""], count: int) -> Float[Array, "count paths"]:
        """Return the normals of the draw with that number. Antithetic sampling negates them in the second half."""
        z = bits.normals(bits.words(seed, draw, (count, self.chunk // (1 + (self.kind == "antithetic")))))
        return jnp.concatenate([z, -z], axis=1) if self.kind == "antithetic" else z

    @property
    def precision(self) -> float:
        """Return the square of the accuracy that is aimed at, relative to that of 100,000 plain paths."""
        return self.planned * (10 if self.kind == "sobol" else 1) / 1e5

    def leading(self, key: Array, count: int) -> Float[Array, "count paths"]:
        """Return standard normal numbers for the dimensions that matter most, from Sobol points if those are used."""
        if self.kind != "sobol":
            return self.normals(key, count)
        used = min(count, _SOBOL_DIMENSIONS)
        points = _scramble(_sobol(used, self.chunk), jax.random.bits(key, (2, used, 1), jnp.uint32))
        z = ndtri(((points >> 9).astype(float) + 0.5) / 2**23)
        return jnp.concatenate([z, self.normals(jax.random.fold_in(key, 1), count - used)])

    def stream(
        self,
        key: Array,
        count: int,
        uniforms: int,
        steps: int | Array,
        sums: Float[Array, "stretches count paths"] | None,
    ) -> Stream:
        """Return a stream of `count` rows of normal numbers and `uniforms` rows of uniform ones for each step.

        Any `sums` are the Brownian increments over equal stretches of time, scaled to be standard normal. The steps
        then fill them in as a Brownian bridge.
        """
        seed = bits.seed(key)

        def plain(_: object, j: Array) -> tuple[None, Array]:
            return None, self._normals(seed, 2 * j, count)

        def draw_uniforms(j: Array) -> Array:
            return bits.uniforms(bits.words(seed, 2 * j + 1, (uniforms, self.chunk)))

        if sums is None or not count:
            return Stream(plain, None, draw_uniforms)
        stretches = len(sums)

        def bridged(left: Array, j: Array) -> tuple[Array, Array]:
            """Return what is left of the stretch's sum after step j, and that step's normals given the sum."""
            stretch = j * stretches // steps
            first = -(-stretch * steps // stretches)  # these divisions round up
            end = -(-(stretch + 1) * steps // stretches)
            remaining = jnp.asarray(end - j, dtype=float)
            left = jnp.where(j == first, sums[stretch] * jnp.sqrt(remaining), left)
            z = left / remaining + jnp.sqrt(1 - 1 / remaining) * plain(None, j)[1]
            return left - z, z

        return Stream(bridged, jnp.zeros_like(sums[0]), draw_uniforms)

    def stretch_sums(
        self, key: Array, count: int, intervals: int, steps: int | None
    ) -> Float[Array, "intervals stretches count paths"] | None:
        """Return the `sums` that `stream` takes in each interval, or None unless the sampling is Sobol.

        The sums come from a cosine basis in time, whose lowest frequencies get the first Sobol dimensions.
        """
        if self.kind != "sobol":
            return None
        each = max(min(_SEGMENTS // intervals, steps or _SEGMENTS), 1)
        total = intervals * each
        cosines = np.cos(np.pi * np.outer(np.arange(total) + 0.5, np.arange(total)) / total)
        z = self.leading(key, total * count).reshape(total, count, self.chunk)
        sums = jnp.tensordot(cosines / np.linalg.norm(cosines, axis=0), z, 1, precision="highest")
        return sums.reshape(intervals, each, count, self.chunk)


@functools.cache
def _sobol(dimensions: int, points: int) -> UInt32[np.ndarray, "dimensions points"]:
    """Return the first unscrambled Sobol points, as 32-bit fractions. `points` must be a power of 2."""
    from scipy.stats import qmc

    unit = qmc.Sobol(max(dimensions, 1), scramble=False).random_base2(points.bit_length() - 1)
    return (unit.T[:dimensions] * 2.0**32).astype(np.uint32)


def _reverse_bits(x: UInt32[Array, " *shape"]) -> UInt32[Array, " *shape"]:
    """Return each word with its 32 bits in reverse order."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        x = ((x >> shift) & np.uint32(mask)) | ((x & np.uint32(mask)) << shift)
    return x


def _scramble(
    points: UInt32[np.ndarray, "dimensions points"], seeds: UInt32[Array, "2 dimensions 1"]
) -> UInt32[Array, "dimensions points"]:
    """Apply Owen's nested scrambling, by a hash in which each bit depends only on those above it (Burley, 2020)."""
    x = _reverse_bits(jnp.asarray(points)) + seeds[0]
    x *= seeds[1] | 1
    for factor in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
        x ^= x * np.uint32(factor)
    return _reverse_bits(x)
