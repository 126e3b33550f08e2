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


def run_on_four_devices(*arguments):
    environment = os.environ | {"XLA_FLAGS": f"{os.getenv('XLA_FLAGS', '')} --xla_force_host_platform_device_count=4"}
    command = [sys.executable, "-m", *arguments]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("names", CASES)
def test_sharded_arrays_give_the_same_results(names):
    run_on_four_devices("tests.sharded", *names.split())


@pytest.mark.slow
def test_one_simulation_shares_its_paths_among_the_devices():
    run_on_four_devices("tests.shared_paths")
