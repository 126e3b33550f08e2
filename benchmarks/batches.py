"""`price_batch` at two sizes, for its time and for its memory beyond the result."""

import subprocess
import sys
from collections.abc import Iterator

from benchmarks.timing import duration, line

ONCE = """
import sys, time, numpy as np, jaxsir as js
from benchmarks.timing import peak_memory
rates = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
models = js.BlackScholes(spot=100.0, sigma=np.linspace(0.1, 0.5, int(sys.argv[1])), rates=rates, rho_sr=0.3)
calls = js.European(strike=np.linspace(50, 150, 10_000), expiry=np.linspace(0.1, 10, 10_000))
start = time.perf_counter()
prices = js.price_batch(models, calls)
print(time.perf_counter() - start, peak_memory() - prices.nbytes / 2**30)
"""


def rows() -> Iterator[str]:
    for models in (1000, 10_000):
        seconds, memory = map(
            float,
            subprocess.run([sys.executable, "-c", ONCE, str(models)], capture_output=True, check=True).stdout.split(),
        )
        work = f"`price_batch`, {models // 100} million closed-form prices"
        yield line(f"{work}, with compiling", duration(seconds), "", f"{memory:.2f} GB beyond the result")
