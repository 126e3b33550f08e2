"""A five-year autocallable under models fitted to a real chain: its price, and its Greeks as multiples of that."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from subprocess import PIPE, run
from sys import executable
from typing import Any

import jax
import jax.numpy as jnp

import jaxsir as js
from benchmarks.heston_fit import CHAIN
from benchmarks.timing import Row, check, line, measure

RATES = js.HullWhite(curve=0.04, kappa=0.05, eta=0.01)
FITS = {
    "`heston`": ("heston", {}),
    "`bates`": ("bates", {}),
    "`local-vol` with Hull-White": ("local-vol", {"rates": RATES, "correlated": True, "fixed": {"rho_sr": 0.3}}),
}
METHOD = js.MonteCarlo(paths=100_000, key=jax.random.key(0))
YEARS, STEPS_A_YEAR, COUPON, PROTECTION = jnp.arange(1.0, 6.0), 52, 0.07, 0.6


@jax.jit
def euler(model: Any, key: jax.Array) -> jax.Array:
    """Return the note's price under Heston from a plain loop of Euler steps, with as many paths and steps as ours."""
    h, times = 1 / STEPS_A_YEAR, jnp.linspace(0, 5, 5 * STEPS_A_YEAR + 1)

    def step(state: Any, inputs: Any) -> Any:
        (x, v), (key, drift) = state, inputs
        z, root = jax.random.normal(key, (2, METHOD.paths)), jnp.sqrt(jnp.maximum(v, 0) * h)
        x += drift - root**2 / 2 + root * (model.rho * z[0] + jnp.sqrt(1 - model.rho**2) * z[1])
        return (x, v + model.kappa * (model.theta * h - root**2) + model.xi * root * z[0]), None

    def year(state: Any, inputs: Any) -> Any:
        state = jax.lax.scan(step, state, inputs)[0]
        return state, jnp.exp(state[0])

    inputs = jax.random.split(key, (5, STEPS_A_YEAR)), jnp.diff(model.log_forward(times)).reshape(5, -1)
    levels = jax.lax.scan(year, (jnp.zeros(METHOD.paths), jnp.full(METHOD.paths, model.v0)), inputs)[1]
    discounts, first = jnp.exp(model.log_discount(YEARS)), jnp.argmax(levels >= 1, 0)
    at_the_end = discounts[-1] * jnp.where(levels[-1] < PROTECTION, levels[-1], 1.0)
    return jnp.where((levels >= 1).any(0), discounts[first] * (1 + COUPON * YEARS[first]), at_the_end).mean()


def under_one_model(name: str, path: str) -> Iterator[Row | str]:
    model = js.load_model(path)
    note = js.Autocallable(initial=model.spot, times=YEARS, coupon=COUPON, protection=PROTECTION, memory=True)
    price = measure(functools.partial(js.price, model, note, METHOD))
    if name == "`heston`":
        plain = measure(functools.partial(euler, model, METHOD.key))
        check(abs(plain.result - price.result), 0.003, "The plain Euler loop")
        yield Row(f"Autocallable under {name}, price", price, "A plain JAX Euler loop", plain.seconds, "5e-4")
    else:
        yield Row(f"Autocallable under {name}, price", price, "Itself", price.seconds, "5e-4")
    for work, sensitivities in (("All Greeks and sensitivities", True), ("The five Greeks", False)):
        ours = measure(functools.partial(js.greeks, model, note, METHOD, sensitivities), budget=0.0)
        ratios = f"{ours.seconds / price.seconds:.1f} prices; first call {ours.first / price.first:.1f} first prices"
        yield Row(work, ours, "One price", price.seconds, ratios)


def rows() -> Iterator[Row | str]:
    if not CHAIN.exists():
        yield line(f"The autocallable needs {CHAIN.name} under ../shared/market")
        return
    quotes = js.read_quotes(CHAIN).select_default()
    with tempfile.TemporaryDirectory() as folder:
        for name, (family, options) in FITS.items():
            js.save_model(js.calibrate(family, quotes, **options).model, path := str(Path(folder) / "model.json"))
            # A process of its own has traced nothing yet, so its first calls are those that a user waits for.
            code = f"from benchmarks.simulation import *\nfor row in under_one_model({name!r}, {path!r}): print(row)"
            yield run([executable, "-c", code], stdout=PIPE, check=True, text=True).stdout.strip()
