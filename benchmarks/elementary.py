"""The package's own elementary functions against those of JAX. Each is kept only while its row shows that it pays."""

import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr

import jaxsir as js
from benchmarks.timing import Row, check, measure, median
from jaxsir.numerics import elementary, special
from jaxsir.pricing import implied_vol

X, Y = np.random.default_rng(0).uniform(-5, 5, (2, 2**16))


def of_real(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, y: [function(x)]


def in_implied_vol(log: Callable[..., Any]) -> Callable[..., Any]:
    """Alone, JAX's logarithm is as fast. It costs by keeping the loop around it from being vectorised."""

    @mock.patch.object(implied_vol, "log", log)
    def vols(x: jax.Array, y: jax.Array) -> list[jax.Array]:
        return [js.implied_vol(10 + x, forward=100.0, discount=1.0, strike=100 + y * y, expiry=1.0)]

    return vols


def of_complex(function: Callable[..., Any]) -> Callable[..., Any]:
    """The parts are stored apart, as in a transform."""
    return lambda x, y: [(value := function(lax.complex(x, y))).real, value.imag]


PAIRS = {
    "`implied_vol` with our `log`": (in_implied_vol, elementary.log, "jnp.log", jnp.log),
    "`normal_cdf`": (of_real, special.normal_cdf, "ndtr", ndtr),
    "`sinpi`": (of_real, elementary.sinpi, "jnp.sin", lambda x: jnp.sin(jnp.pi * x)),
    "complex `exp`": (of_complex, elementary.exp, "jnp.exp", jnp.exp),
    "complex `log1p`": (of_complex, elementary.log1p, "jnp.log1p", jnp.log1p),
    "complex `sqrt`": (of_complex, elementary.sqrt, "jnp.sqrt", jnp.sqrt),
    "complex `inverse`": (of_complex, elementary.inverse, "1/z", jnp.reciprocal),
}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    jax.clear_caches()  # or a patched function would not be traced
    return jax.jit(function).lower(X, Y).compile()


def rows() -> Iterator[Row]:
    points = jax.device_put((X, Y))
    for name, (form, own, peer_name, peer) in PAIRS.items():
        works = [functools.partial(compiled(form(f)), *points) for f in (own, peer)]
        rounds = [[measure(work, budget=0.1) for work in works] for _ in range(5)]  # in turn, as both are so short
        ours, theirs = map(median, zip(*rounds, strict=True))
        error = (np.abs(np.subtract(ours.result, theirs.result)) / (1 + np.abs(theirs.result).max(0))).max()
        check(error, 1e-13, name)
        yield Row(f"65,536 values of {name}", ours, peer_name, theirs.seconds, f"{error:.0e}")
