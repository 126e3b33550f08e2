"""What each model achieves and costs as a whole command, on the S&P 500 chain of 2024-04-23. It needs that file."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import jaxsir as js
from benchmarks.commands import whole_process
from benchmarks.heston_fit import CHAIN
from benchmarks.timing import duration, line
from jaxsir.calibration.result.metrics import errors

MODELS = ("heston+vasicek", "heston", "bates", "double-heston-jumps --clock", "local-vol")


def rows() -> Iterator[str]:
    if not CHAIN.exists():
        yield line(f"The table of models needs {CHAIN.name} in ../shared/market/historicaloptiondata")
        return
    for model in MODELS:
        with tempfile.TemporaryDirectory() as folder:
            command = "-m", "jaxsir", "calibrate", CHAIN, "--model", *model.split(), "--out", Path(folder, "fit.json")
            first, second = (whole_process(*command, cache=Path(folder, "cache")).seconds for _ in range(2))
            fit = js.load_fit(Path(folder, "fit.json"))
        accuracy = f"{errors(fit.residuals)['vol_points_rmse']:.2f} points; {fit.inside_spread:.1%} inside"
        yield line(f"`--model {model}`, second run", duration(second), duration(first - second), *[""] * 4, accuracy)
