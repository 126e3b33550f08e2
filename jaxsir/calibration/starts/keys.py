"""The random key of a search, of any implementation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsir.methods.monte_carlo.method import as_key

# The implementation of a raw key is told from its number of 32-bit words.
_BY_LENGTH = {2: "threefry2x32", 4: "rbg"}


def search_key(key: object) -> Array:
    """Return the `key` of `calibrate` as a single typed key.

    None gives a fixed key, so that a fit is the same whatever JAX's default implementation is.
    """
    if key is None:
        return jax.random.key(0, impl=_BY_LENGTH[2])
    if isinstance(key, np.ndarray | jax.Array) and key.dtype == np.uint32 and key.ndim == 1:
        is_default = jax.random.key_data(jax.random.key(0)).shape == key.shape
        if is_default or len(key) in _BY_LENGTH:
            return Seed(None if is_default else _BY_LENGTH[len(key)], key.tolist()).key()
        raise ValueError(f"key has {len(key)} words: it must be a JAX key, such as jax.random.key(0).")
    if (key := as_key(key)).shape:
        raise ValueError(f"key has shape {key.shape}: it must be a single key, such as jax.random.key(0).")
    return Seed.of(key).key()  # Rebuilding the key takes it off any mesh.


class Seed(NamedTuple):
    """A key as plain values, which mean the same in a process with another default implementation."""

    implementation: Any
    words: list[int]

    @classmethod
    def of(cls, key: Array) -> "Seed":
        """Return the seed of a single typed key."""
        return cls(jax.random.key_impl(key), np.asarray(jax.random.key_data(key)).tolist())

    def key(self) -> Array:
        """Return the typed key that this seed describes."""
        return jax.random.wrap_key_data(jnp.array(self.words, np.uint32), impl=self.implementation)
