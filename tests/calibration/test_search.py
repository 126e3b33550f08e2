"""Whether the best fit is found, and whether its standard errors can be believed."""

import json

import jax
import numpy as np
import polars as pl
import pytest

import jaxsir as js
from tests import support as s
from tests.calibration.test_losses import with_prices

slow = pytest.mark.slow
NAMES = ["v0", "kappa", "theta", "xi", "rho"]


@slow
@pytest.mark.parametrize("optimizer", [None, js.AdaptiveAnnealing()], ids=["default", "annealing"])
def test_sepps_dax_surface(optimizer):
    if not (path := s.SHARED / "reference" / "published.json").exists():
        pytest.skip("the surface is market data, and is not here")
    (case,) = json.loads(path.read_text())["calibrations"]
    days, vols = np.array(case["days"]), np.ravel(case["implied_vols"])
    frame = pl.DataFrame(
        {"strike": np.repeat(case["strikes"], len(days)), "days": np.tile(days, 13), "implied_vol": vols}
    )
    quotes = js.read_quotes(
        frame, spot=case["spot"], curve=js.ZeroCurve(times=days / 365, rates=case["zero_rates"]), dividend=0.0
    )
    table = js.calibrate("heston", quotes, loss="vol", optimizer=optimizer).residuals
    assert len(table) == 104
    assert (1e4 * (table["model_vol"] - table["implied_vol"]) ** 2).sum() <= 181.52


def test_the_same_key_gives_the_same_fit():
    quotes, annealing = js.read_quotes(s.chain(s.black_scholes(rates=s.VASICEK))), js.AdaptiveAnnealing(steps=100)
    one, two = (js.calibrate("bs+vasicek", quotes, optimizer=annealing, key=jax.random.key(3)) for _ in range(2))
    assert one.parameters.equals(two.parameters)
    assert one.mse < 1e-12


def noisy(quotes, random, size):
    return with_prices(quotes, quotes.table["price"].to_numpy() + size * random.normal(size=len(quotes)))


@slow
def test_random_chains_are_fitted_at_least_as_well_as_by_their_true_parameters():
    random, wins = np.random.default_rng(0), 0
    for _ in range(50):
        v0, kappa, theta, xi = np.exp(random.uniform(np.log([0.005, 0.2, 0.01, 0.1]), np.log([0.3, 10, 0.3, 2.5])))
        truth = s.heston(v0=v0, kappa=kappa, theta=theta, xi=xi, rho=random.uniform(-0.95, 0.6))
        exact = js.read_quotes(s.chain(truth, width=0.25)).select(side="otm")
        quotes = noisy(exact, random, 0.02)
        wins += js.calibrate("heston", quotes, warn=False).mse <= np.mean(
            (quotes.table["price"] - exact.table["price"]).to_numpy() ** 2
        )
    assert wins >= 49


@slow
@pytest.mark.parametrize("even", [True, False], ids=["even noise", "noise that grows with the price"])
def test_the_95_percent_intervals_cover_the_true_parameters(even):
    truth, random = s.heston(), np.random.default_rng(1)
    exact, covered = js.read_quotes(s.chain(truth)).select(side="otm"), []
    for _ in range(200):
        size = 0.02 if even else 0.005 * exact.table["price"].to_numpy()
        found = js.calibrate(truth, noisy(exact, random, size), starts=1).parameters
        covered.append(
            np.abs(found["value"].to_numpy() - [getattr(truth, name) for name in NAMES])
            < 1.96 * found["stderr"].to_numpy()
        )
    assert (np.abs(np.mean(covered, axis=0) - 0.935) <= 0.055).all(), np.mean(covered, axis=0)


@slow
def test_on_he_and_lins_setting_only_sigma_is_identified():
    fields = {"r0": 0.017, "kappa": 7.8262, "eta": 1.0861, "mean0": 0.1814, "mean_kappa": 11.9894, "mean_theta": 0.2667}
    truth = s.black_scholes(
        spot=2700.0, sigma=0.1906, rates=js.StochasticMean(**fields, mean_eta=0.7523), rho_sr=-0.7158
    )
    frame = s.chain(truth, expiries=np.linspace(9, 86, 12) / 365, strikes=21, width=0.25)
    quotes = noisy(js.read_quotes(frame).select(side="calls"), np.random.default_rng(0), 0.5)
    fit = js.calibrate(truth, quotes, anchor=False, fixed=["rates.r0"], warn=False)
    status = dict(fit.parameters.select("name", "status").rows())
    assert (status.pop("sigma"), status.pop("rates.r0")) == ("fitted", "fixed")
    assert set(status.values()) <= {"not identified", "at bound"}


@slow
@pytest.mark.parametrize("anchor", [True, False])
def test_a_model_never_fits_worse_than_one_that_it_contains(anchor):
    quotes = noisy(
        js.read_quotes(s.chain(s.heston(rates=s.VASICEK))).select(side="calls"), np.random.default_rng(0), 0.05
    )
    flat, one, drifting, two = (
        js.calibrate(name, quotes, anchor=anchor, warn=False).mse
        for name in ("bs", "bs+vasicek", "bs+drifting-mean", "bs+stochastic-mean")
    )
    assert max(drifting, two) <= one * (1 + 1e-7) <= flat * (1 + 2e-7)


def test_a_fit_shares_its_programs_with_other_threads_and_with_the_reader():
    quotes = js.read_quotes(s.chain(s.heston())).select(side="otm")
    with s.compilations() as for_one_start:
        js.calibrate("heston", quotes, starts=1)
    with s.compilations() as for_more_starts:
        js.calibrate("heston", quotes)
    assert not [name for name in for_one_start if "implied_vol" in name]
    assert not for_more_starts
