"""Parity, bounds and convexity on seeded random models, from one day to 50 years."""

import numpy as np
import pytest

import jaxsir as js

DRAWS = 48


class Draws:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def flat(self, low, high):
        return self.random.uniform(low, high, (DRAWS, 1, 1))

    def log(self, low, high):
        return np.exp(self.flat(np.log(low), np.log(high)))

    def short(self, low=-0.01):
        return {"r0": self.flat(low, 0.08), "kappa": self.log(1e-3, 10)}

    def vasicek(self):
        return js.Vasicek(**self.short(), theta=self.flat(0, 0.08), eta=self.log(1e-4, 0.015))

    def stochastic_mean(self):
        mean = {
            "mean0": self.flat(0, 0.08),
            "mean_kappa": self.log(1e-3, 10),
            "mean_theta": self.flat(0, 0.08),
        }
        return js.StochasticMean(**self.short(), **mean, eta=self.log(1e-4, 0.01), mean_eta=self.log(1e-4, 0.01))

    def cir(self):
        return js.CIR(**self.short(0.0), theta=self.flat(0, 0.08), eta=self.log(1e-3, 0.8))

    def linked(self):
        return js.VarianceLinked(mu=self.flat(-0.01, 0.05), beta=self.log(1e-2, 1))

    def black_scholes(self, rates, correlated=False):
        rho_sr = self.flat(-1, 1) if correlated else None
        return js.BlackScholes(
            spot=100, sigma=self.log(0.02, 1), rates=rates, rho_sr=rho_sr, dividend=self.flat(0, 0.04)
        )

    def heston(self, rates):
        variance = {"v0": self.log(1e-3, 1), "kappa": self.log(0.05, 20), "theta": self.log(2e-3, 0.5)}
        noise = {"xi": self.log(0.01, 3), "rho": self.flat(-0.99, 0.99)}
        return js.Heston(spot=100, **variance, **noise, rates=rates, dividend=self.flat(0, 0.04))


MODELS = {
    "bs+vasicek": lambda d: d.black_scholes(d.vasicek(), correlated=True),
    "bs+stochastic-mean": lambda d: d.black_scholes(d.stochastic_mean(), correlated=True),
    "bs+cir": lambda d: d.black_scholes(d.cir()),
    "heston": lambda d: d.heston(d.flat(-0.01, 0.08)),
    "heston+vasicek": lambda d: d.heston(d.vasicek()),
    "heston+cir": lambda d: d.heston(d.cir()),
    "heston+variance-linked": lambda d: d.heston(d.linked()),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_no_static_arbitrage(name, seed):
    model = MODELS[name](Draws(seed))
    expiry = np.geomspace(1 / 365, 50, DRAWS)[:, None, None]
    forward, discount = np.asarray(js.forward(model, expiry)), np.asarray(js.discount(model, expiry))
    strike = forward * np.exp(np.minimum(np.sqrt(expiry), 2.5) * np.linspace(-1.2, 1.2, 41)[:, None])
    prices = np.asarray(js.price(model, js.European(strike=strike, expiry=expiry, call=np.array([True, False]))))
    call, put, strike = prices[..., 0], prices[..., 1], (strike * discount)[..., 0]
    asset, slack = (forward * discount)[..., 0], 1e-10 * 100

    assert (np.abs(call - put - (asset - strike)) <= slack).all()
    assert (prices >= 0).all()
    assert (call >= asset - strike - slack).all()
    assert (call <= asset + slack).all()
    assert (np.diff(call) <= slack).all()
    assert (np.diff(put) >= -slack).all()
    share = np.diff(strike)[:, :-1] / (strike[:, 2:] - strike[:, :-2])
    assert (call[:, 1:-1] <= (1 - share) * call[:, :-2] + share * call[:, 2:] + slack).all()
