"""Run the benchmarks named on the command line, or all of them, and print a Markdown table."""

import importlib
import os
import platform
import sys

import jax
import QuantLib as ql

from benchmarks.timing import HEADER

NAMES = ("heston_prices", "heston_fit", "closed_forms", "correlated", "engines", "reading", "batches")

if unknown := set(sys.argv[1:]) - set(NAMES):
    raise SystemExit(f"There is no benchmark {', '.join(unknown)}. Choose from: {', '.join(NAMES)}.")
print(
    f"Python {platform.python_version()}, JAX {jax.__version__} on {jax.default_backend()}, "
    f"QuantLib {ql.__version__}, {os.cpu_count()} cores\n\n{HEADER}"
)
for name in sys.argv[1:] or NAMES:
    for row in importlib.import_module(f"benchmarks.{name}").rows():
        print(row, flush=True)
