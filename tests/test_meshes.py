"""The verbs on JAX's default kind of mesh. tests/sharded.py has the cases; a + also asks for jit and grad."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT

CASES = [
    "zero_rate+ two_verbs+ price_batch",
    *(
        pytest.param(names, marks=pytest.mark.slow)
        for names in ("fourier credit_spread implied_vol normal_vol", "greeks simulate averaged_price calibrate")
    ),
]


@pytest.mark.parametrize("names", CASES)
def test_sharded_arrays_give_the_same_results(names):
    environment = os.environ | {"XLA_FLAGS": f"{os.getenv('XLA_FLAGS', '')} --xla_force_host_platform_device_count=4"}
    command = [sys.executable, "-m", "tests.sharded", *names.split()]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
