"""Reference values, independent formulas and a zoo of models for the tests."""

import contextlib
import json
import warnings
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr

import jaxsir as js
from jaxsir.core.checks import FINITE
from jaxsir.core.fields import parameter
from jaxsir.models.rates.gaussian import GaussianFactors, GaussianRates, MovingMean

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
CASES = ROOT / "tests" / "market" / "cases"


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())["cases"]


def published(name):
    return next(case for case in reference("published") if case["id"] == name)


def market_file(name):
    """Vendors' files are not part of the project, so tests that need one skip without it."""
    if not (path := SHARED / "market" / name).exists():
        pytest.skip(f"no market file {name}")
    return path


class General(GaussianRates):
    """The two-factor Gaussian model in its own parameters, some of which no public model expresses."""

    a: float = parameter(FINITE)
    k: float = parameter(FINITE)
    eta: float = parameter(FINITE)
    lam: float = parameter(FINITE)
    c_r: float = parameter(FINITE)
    c_b: float = parameter(FINITE)
    r0: float = parameter(FINITE)
    b0: float = parameter(FINITE)

    @property
    def gaussian(self):
        return GaussianFactors(self.r0, self.a, self.eta, self.b0, MovingMean(self.k, self.c_b, self.lam), self.c_r)


def reference_rates(case):
    """The public rate model of a case in gaussian_and_affine.json wherever there is one."""
    p = case["params"]
    if case["model"] in ("vasicek", "cir"):
        kind = js.Vasicek if case["model"] == "vasicek" else js.CIR
        return kind(r0=p["r0"], kappa=p["a"], theta=p["rinf"], eta=p["eta"])
    if case["model"] == "heston_rate":
        return js.VarianceLinked(mu=p["mu"], beta=p["beta"])
    if p["a"] < 1e-3:
        return General(**{name: x for name, x in p.items() if name not in ("sigma", "rho")})
    lift = p["c_r"] / p["a"]
    shared = {"r0": p["r0"], "kappa": p["a"], "eta": p["eta"], "mean0": p["b0"] + lift, "mean_eta": p["lam"]}
    if p["k"] == 0:
        return js.DriftingMean(**shared, mean_drift=p["c_b"])
    return js.StochasticMean(**shared, mean_kappa=p["k"], mean_theta=p["c_b"] / p["k"] + lift)


def reference_model(case):
    p, rates, spot = case["params"], reference_rates(case), case["contract"].get("S", 100.0)
    if case["model"] == "heston_rate":
        return js.Heston(spot=spot, rates=rates, **{name: p[name] for name in ("v0", "kappa", "theta", "xi", "rho")})
    return js.BlackScholes(spot=spot, sigma=p["sigma"], rates=rates, rho_sr=p.get("rho")) if "sigma" in p else rates


def black(forward, strike, variance, call=True):
    """Undiscounted, in NumPy."""
    sign, deviation = np.where(call, 1, -1), np.sqrt(variance)
    d = np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - deviation)))


def heston(**changes):
    fields = {"spot": 100.0, "v0": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.6, "rho": -0.7, "rates": 0.03}
    return js.Heston(**fields | changes)


def black_scholes(**changes):
    return js.BlackScholes(**{"spot": 100.0, "sigma": 0.2, "rates": 0.03} | changes)


CURVE = js.ZeroCurve(times=[0.5, 2.0, 7.0], rates=[0.02, 0.03, 0.035])
VASICEK = js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.02)
CIR = js.CIR(r0=0.03, kappa=0.4, theta=0.05, eta=0.3)
STOCHASTIC_MEAN = js.StochasticMean(
    r0=0.03, kappa=0.8, eta=0.015, mean0=0.04, mean_kappa=0.25, mean_theta=0.05, mean_eta=0.02
)
DRIFTING_MEAN = js.DriftingMean(r0=0.03, kappa=0.8, eta=0.015, mean0=0.04, mean_drift=0.001, mean_eta=0.005)
LINKED = js.VarianceLinked(mu=0.01, beta=0.5)


def nudged(tree, place, step, node=None):
    """The tree with one leaf, or one element of it, moved. Nothing is checked, so a bound may be crossed."""
    leaves, structure = jax.tree.flatten(tree)
    leaves[place] = leaves[place] + (step if node is None else step * np.eye(len(leaves[place]))[node])
    return structure.unflatten([np.asarray(leaf) for leaf in leaves])


def slope(function, step, one_sided=False):
    """A fourth-order difference at 0."""
    if one_sided:
        return sum(w * np.asarray(function(i * step)) for i, w in enumerate([-25, 48, -36, 16, -3])) / (12 * step)
    return sum(w * np.asarray(function(i * step)) for i, w in [(-2, 1), (-1, -8), (1, 8), (2, -1)]) / (12 * step)


def chain(model, expiries=(0.1, 0.5, 1.0, 2.0, 5.0), strikes=11, width=0.35):
    """Noise-free simulated calls and puts as a frame."""
    expiry = np.repeat(expiries, 2 * strikes)
    offset = np.tile(np.repeat(np.linspace(-width, width, strikes), 2), len(expiries))
    strike, call = float(model.spot) * np.exp(offset * np.sqrt(expiry)), np.arange(len(expiry)) % 2 == 0
    price = np.asarray(js.price(model, js.European(strike=strike, expiry=expiry, call=call)))
    columns = {"strike": strike, "years": expiry, "type": np.where(call, "call", "put"), "price": price}
    return pl.DataFrame(columns).with_columns(spot=float(model.spot))


@contextlib.contextmanager
def compilations():
    """Yields a list that gets the name of each program that is compiled inside the block, in any thread."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return function(*args, **kwargs)


def table_rows(*tables):
    """Rows of Antonelli, Ramponi and Scarlatti's tables, with a batch of their models and contracts."""
    rows = [row for row in reference("correlated_cir") if row["table"] in tables]
    p = {name: np.array([row["params"][name] for row in rows]) for name in rows[0]["params"]}
    expiry = np.array([row["expiry"] for row in rows])
    common = {"spot": 100.0, "rates": js.CIR(r0=p["r0"], kappa=p["kappa"], theta=p["theta"], eta=p["eta"])}
    if "sigma" in p:
        model = js.BlackScholes(**common, sigma=p["sigma"], rho_sr=p["rho"])
    else:
        variance = {"v0": p["v0"], "kappa": p["kappa_v"], "theta": p["theta_v"], "xi": p["xi"], "rho": p["nu"]}
        model = js.Heston(**common, **variance, rho_sr=p["rho"])
    if "start" in p:
        return rows, model, js.ForwardStart(moneyness=p["alpha"], start=p["start"], expiry=expiry)
    return rows, model, js.European(strike=[row["strike"] for row in rows], expiry=expiry)


def hull_white_case(case):
    rates = js.HullWhite(curve=case["r"], kappa=case["rate_kappa"], eta=case["eta"])
    own = {name: case[name] for name in ("spot", "v0", "kappa", "theta", "xi", "rho", "rho_sr")}
    return js.Heston(**own, rates=rates, dividend=case["q"]), js.European(strike=case["strikes"], expiry=case["expiry"])


def random_cir_models(count, harsh, seed=0):
    """The moderate and the harsh range of parameters, with strikes within two deviations of the forward."""
    random = np.random.default_rng(seed)
    moderate = [(0.25, 10), (0.2, 1.5), (0.01, 0.06), (0.02, 0.15), (0.001, 0.08), (0.15, 0.5), (-0.9, 0.9)]
    hard = [(1, 30), (0.05, 2), (0.005, 0.08), (0.05, 0.4), (0.0001, 0.12), (0.05, 0.6), (-0.99, 0.99)]
    t, kappa, theta, eta, r0, sigma, rho = (random.uniform(*ends, (count, 1)) for ends in (hard if harsh else moderate))
    model = black_scholes(sigma=sigma, rates=js.CIR(r0=r0, kappa=kappa, theta=theta, eta=eta), rho_sr=rho)
    strike = np.asarray(js.forward(model, t)) * np.exp(sigma * np.sqrt(t) * np.linspace(-2, 2, 9))
    return model, js.European(strike=strike, expiry=t)
