"""Run by test_meshes.py in a process with four devices: a simulation on all of them against the same on one."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxsir as js
from tests import support as s

MODEL, NOTE = s.heston(), js.Autocallable(initial=100.0, times=[1.0, 2.0], coupon=0.05, protection=0.7)
METHOD = js.MonteCarlo(paths=9 * 2048 + 10, key=jax.random.key(0), steps=8)

if __name__ == "__main__":
    shared = js.greeks(MODEL, NOTE, METHOD, sensitivities=False)
    with jax.default_device(jax.devices()[1]):
        assert_allclose(shared[:6], js.greeks(MODEL, NOTE, METHOD, sensitivities=False)[:6], rtol=1e-9)
    assert not shared.price.committed

    with jax.set_mesh(jax.make_mesh((4,), ("devices",))):
        compiled = jax.jit(lambda xi: js.price(s.heston(xi=xi), NOTE, METHOD)).lower(np.array(MODEL.xi)).compile()
        assert_allclose(compiled(np.array(MODEL.xi)), shared.price, rtol=1e-10)
    # Each device steps one chunk of paths, and no device steps the four of a round.
    steps = [line for line in compiled.as_text().splitlines() if " f32[" in line and "2048]" in line]
    assert steps
    assert not [line for line in steps if "f32[4," in line]
    assert "all-reduce" in compiled.as_text()
