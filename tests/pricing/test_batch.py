import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsir as js
from tests import support as s

CHECK = """
import jax, numpy as np, jaxsir as js
{setup}
assert jax.device_count() == 4
calls = js.European(strike=np.linspace(80, 120, 301), expiry=np.linspace(0.5, 2, 301).round(1))
for xi in (np.linspace(0.2, 0.8, 9), np.array([0.3])):
    model = js.Heston(spot=100.0, v0=0.04, kappa=1.5, theta=0.05, xi=xi, rho=-0.7, rates=0.03)
    expected = js.price(model.replace(xi=xi[:, None]), calls)
    np.testing.assert_allclose(js.price_batch(model, calls, memory=2**17), expected, atol=1e-10)
"""


def start(setup, devices):
    environment = os.environ | {"XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}"}
    return subprocess.Popen(
        [sys.executable, "-c", CHECK.format(setup=setup)], env=environment, stderr=subprocess.PIPE, text=True
    )


@pytest.mark.parametrize("memory", [2**16, 2**28])
def test_chunks_give_the_prices_of_one_call(memory):
    sigma, strike = np.linspace(0.1, 0.5, 14).reshape(7, 2), np.linspace(50, 150, 301)
    models, calls = (
        s.black_scholes(sigma=sigma, rates=s.CURVE),
        js.European(strike=strike, expiry=np.array([[0.5], [2.0]])),
    )
    expected = js.price(models.replace(sigma=sigma[..., None, None]), calls)
    assert_allclose(js.price_batch(models, calls, memory=memory), expected, rtol=1e-13)


def test_a_single_price_and_none():
    assert_allclose(js.price_batch(0.03, js.ZeroBond(maturity=2.0)), np.exp(-0.06))
    assert js.price_batch(s.black_scholes(), js.European(strike=[], expiry=1.0)).shape == (0,)


@pytest.mark.slow
def test_several_devices():
    with start("", 4) as process:
        errors = process.communicate(timeout=300)[1]
    assert process.returncode == 0, errors


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    setup = f"jax.distributed.initialize('{address}', 2, {{}}, coordinator_bind_address='{address}', "
    setup += "cluster_detection_method='deactivate')"
    processes = [start(setup.format(rank), 2) for rank in range(2)]
    try:
        for process in processes:
            errors = process.communicate(timeout=300)[1]
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()
