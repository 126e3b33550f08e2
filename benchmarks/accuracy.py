"""Error against time for the methods that price correlated rates: `python -m benchmarks.accuracy`."""

import functools
from typing import Any

import numpy as np

import jaxsir as js
from benchmarks.timing import duration, measure

FINE = js.Spectral(points=24, steps=12, nodes=40)
COUNT = 40


def draws() -> dict[str, tuple[Any, js.European]]:
    """Each model has its own expiry, and 9 strikes within two standard deviations of the forward."""
    random = np.random.default_rng(0)

    def draw(low: float, high: float) -> np.ndarray:
        return random.uniform(low, high, (COUNT, 1))

    expiry, sigma, rho_sr = draw(0.25, 10), draw(0.15, 0.5), draw(-0.9, 0.9)
    cir = js.CIR(r0=draw(0.001, 0.08), kappa=draw(0.2, 1.5), theta=draw(0.01, 0.06), eta=draw(0.02, 0.15))
    variance = {"v0": sigma**2, "kappa": draw(0.5, 3), "theta": sigma**2, "xi": draw(0.2, 1), "rho": draw(-0.8, 0)}
    gaussian = js.HullWhite(curve=0.03, kappa=draw(0.01, 0.5), eta=draw(0.005, 0.02))
    calls = js.European(
        strike=100 * np.exp(0.03 * expiry + sigma * np.sqrt(expiry) * np.linspace(-2, 2, 9)), expiry=expiry
    )
    return {
        "BlackScholes, CIR": (js.BlackScholes(spot=100.0, sigma=sigma, rates=cir, rho_sr=rho_sr), calls),
        "Heston, Hull-White": (js.Heston(spot=100.0, **variance, rates=gaussian, rho_sr=0.6 * rho_sr), calls),
    }


if __name__ == "__main__":
    print("| Model | Method | Median error | Largest error | Time per expiry |\n|---|---|---|---|---|")
    coarse = js.Spectral(points=10, steps=4, nodes=14)
    for name, (model, calls) in draws().items():
        exact = js.price(model, calls, FINE)
        for method in (js.KimKunitomo(), js.MomentMatching(), js.GrzelakOosterlee(), coarse, js.Spectral()):
            if method.unsupported_reason(model, calls) is None:
                timing = measure(functools.partial(js.price, model, calls, method), budget=0.3)
                error = np.abs(timing.result - exact)
                cells = [name, f"`{method}`", f"{np.median(error):.0e}", f"{error.max():.0e}"]
                print(f"| {' | '.join(cells)} | {duration(timing.seconds / COUNT)} |", flush=True)
