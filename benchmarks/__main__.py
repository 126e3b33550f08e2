"""Run the benchmarks named on the command line, or all of them, and print a Markdown table."""

import os
import platform
import subprocess
import sys
from importlib.metadata import version

from benchmarks.timing import COLUMNS, line

NAMES = (
    "heston_prices",
    "heston_batch",
    "heston_fit",
    "commands",
    "models",
    "smile_fits",
    "local_vol",
    "stochastic_local_vol",
    "multi_asset",
    "closed_forms",
    "correlated",
    "engines",
    "simulation",
    "american",
    "american_book",
    "risk",
    "exotic_risk",
    "rates",
    "reading",
    "batches",
    "working_day",
    "elementary",
    "own_pieces",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    raise SystemExit(f"There is no benchmark {', '.join(unknown)}. Choose from: {', '.join(NAMES)}.")
print(
    f"Python {platform.python_version()}, QuantLib {version('QuantLib')}, {os.cpu_count()} cores, JAX",
    version("jax"),
    flush=True,
)
# Each part has its own process, so that its memory is its own and an accelerator is free for it.
DEVICE = "import jax; d = jax.devices(); print(f'Device: {len(d)} x {d[0].device_kind} ({d[0].platform})')"
subprocess.run([sys.executable, "-c", DEVICE], check=True)
print("", line(*COLUMNS), line(*["---"] * len(COLUMNS)), sep="\n", flush=True)
for name in sys.argv[1:] or NAMES:
    code = f"from benchmarks.{name} import rows\nfor row in rows(): print(row, flush=True)"
    subprocess.run([sys.executable, "-c", code], check=True)
