"""Models from all over the calibration bounds: each method's results are within their stated error, or flagged.

The exact method is the default one. For the correlated families that is `Spectral`, which the others thus check.
Set SWEEP_SEED for other draws.
"""

import os
import zlib

import jax
import numpy as np
import pytest

import jaxsir as js
from tests import sweep
from tests.sweep import STOCKS, heard

pytestmark = pytest.mark.optimised
slow = pytest.mark.slow
SEED = int(os.environ.get("SWEEP_SEED", "0"))
GREEKS = ("delta", "gamma", "vega", "theta", "rho")
MOSTLY = 0.8  # may be flagged on the larger grids, whose bounds reach 1,000 jumps a year that each halve the stock


def simulated(number, paths=4096):
    return js.MonteCarlo(paths=paths, key=jax.random.key(number + 1000 * SEED))


def price_is_right(method, model, contract, number):
    """None if it is flagged."""
    (exact, slack), unsure = heard(js.estimate, model, contract)
    sampled = method is js.MonteCarlo
    (value, error), flagged = heard(js.estimate, model, contract, simulated(number) if sampled else method())
    slack = slack + 1e-11 * sweep.size(model, contract)
    right = np.abs(value - exact) <= (4 if sampled else 1) * error + slack
    if sampled and not flagged and not right.all():  # chance does that to 1 case in 300, but not twice
        value, error = js.estimate(model, contract, simulated(number + 500))
        right = np.abs(value - exact) <= 3 * error + slack
    if method in sweep.TOLERANCES:  # plain `price` makes a cheaper check of its own
        value, flagged_too = heard(js.price, model, contract, method())
        right &= np.abs(value - exact) <= sweep.TOLERANCES[method] * sweep.size(model, contract) + slack
        flagged |= flagged_too
    return None if flagged or unsure else right.all()


def greeks_are_right(method, model, contract, number):
    """To a share of the largest among the strikes, or of the size that such a Greek has if that is more."""
    exact, unsure = heard(js.greeks, model, contract)
    methods = [simulated(6 * number + i, 1024) for i in range(6)] if method is js.MonteCarlo else [method()]
    runs, flags = zip(*(heard(js.greeks, model, contract, one) for one in methods), strict=True)
    if unsure or any(flags):
        return None
    for name, least in zip(GREEKS, sweep.greek_sizes(model, contract), strict=True):
        values, wanted = np.array([getattr(run, name) for run in runs]), getattr(exact, name)
        share = sweep.GRID_GAMMA if (method, name) == (js.FiniteDifference, "gamma") else sweep.GREEK_SHARES[method]
        noise = 7 * values.std(0).max() / np.sqrt(5)
        allowed = noise + share * max(np.abs(wanted).max(), least)
        if not (np.abs(values.mean(0) - wanted) <= allowed).all():
            return False
    return True


def coarser_grid_covers_it(method, model, contract, number):
    """Without an exact price, the error that a grid half as fine reports must reach the default grid's price."""
    coarse = method(stock_points=80, factor_points=40, steps=40)
    (rough, error), unsure = heard(js.estimate, model, contract, coarse)
    value, flagged = heard(js.price, model, contract)
    if isinstance(contract, js.American):
        exercised = np.where(contract.call, 1, -1) * (model.spot - contract.strike)
        european = heard(js.price, model, js.European(**dict(contract.items())))[0]
        if not flagged and (value < np.maximum(european, exercised) - 1e-10 * model.spot).any():
            return False
    return None if flagged else unsure or (abs(value - rough) <= error + 1e-7 * model.spot).all()


def check(judge, method, family, harsh, ordinary, cases=sweep.cases, flagged_share=0.2):
    seed = [SEED, zlib.crc32(f"{family} {method.__name__} {harsh}".encode())]
    for is_harsh, count in [(True, harsh), (False, ordinary)]:
        drawn = list(cases(family, count, seed, is_harsh))
        verdicts = [judge(method, *case, number) for number, case in enumerate(drawn)]
        assert not [case for case, right in zip(drawn, verdicts, strict=True) if right is not None and not right]
        assert verdicts.count(None) <= is_harsh * np.ceil(round(flagged_share * count, 9))


def named(value):
    return getattr(value, "__name__", None)


@pytest.mark.parametrize(
    ("method", "family", "harsh", "ordinary"),
    [
        (js.Fourier, "bs+vasicek", 20, 5),
        (js.FiniteDifference, "heston", 5, 2),
        (js.MonteCarlo, "heston", 5, 2),
        *(
            pytest.param(*row, marks=slow)
            for row in [
                (js.Fourier, "bs+vasicek", 300, 30),
                (js.Spectral, "bs+cir", 10, 3),
                *((js.FiniteDifference, family, 60, 15) for family in sweep.ON_A_GRID),
                *((js.MonteCarlo, family, 20, 5) for family in STOCKS),
                (js.MonteCarlo, "local-vol", 5, 3),
            ]
        ),
    ],
    ids=named,
)
def test_prices(method, family, harsh, ordinary):
    check(price_is_right, method, family, harsh, ordinary)


@slow
@pytest.mark.parametrize(
    ("method", "family", "harsh", "ordinary"),
    [
        (js.Fourier, "bs+vasicek", 100, 10),
        (js.FiniteDifference, "heston", 20, 5),
        (js.FiniteDifference, "bs+vasicek", 20, 5),
        (js.MonteCarlo, "bs+vasicek", 30, 5),
        (js.MonteCarlo, "heston", 5, 2),
    ],
    ids=named,
)
def test_greeks(method, family, harsh, ordinary):
    check(greeks_are_right, method, family, harsh, ordinary)


@slow
@pytest.mark.parametrize(
    ("cases", "family"),
    [
        (sweep.forward_starts, "heston"),
        (sweep.forward_starts, "bs+vasicek"),
        (sweep.bond_options, "bs+vasicek"),
        (sweep.bond_options, "bs+cir"),
    ],
    ids=named,
)
def test_other_contracts_by_simulation(cases, family):
    check(price_is_right, js.MonteCarlo, family, 25, 5, cases)


@slow
@pytest.mark.parametrize(
    ("cases", "family"),
    [
        *((sweep.americans, family) for family in (*sweep.ON_A_LARGER_GRID, "local-vol")),
        (sweep.barriers, "kou"),
        (sweep.barriers, "bates"),
    ],
    ids=named,
)
def test_step_conditions(cases, family):
    harsh = 3 if family.startswith(("heston", "double")) else 5
    check(coarser_grid_covers_it, js.FiniteDifference, family, harsh, 1, cases, flagged_share=MOSTLY)


@slow
@pytest.mark.parametrize(("family", "harsh"), list(zip(sweep.ON_A_LARGER_GRID, (10, 10, 4, 4), strict=True)))
def test_prices_under_jumps_and_two_factors(family, harsh):
    check(price_is_right, js.FiniteDifference, family, harsh, 2, flagged_share=MOSTLY)


@slow
@pytest.mark.parametrize("family", ["bs+vasicek", "local-vol"])
def test_barriers_by_simulation(family):
    def with_bounded_payoffs(*arguments):  # a long call on a wild stock rests on rare paths, and is rightly flagged
        return ((model, option.replace(call=option.up)) for model, option in sweep.barriers(*arguments))

    check(price_is_right, js.MonteCarlo, family, 5, 3, with_bounded_payoffs, flagged_share=0.5)


@slow
@pytest.mark.parametrize("family", ["heston", "kou"])
def test_digitals_by_simulation(family):
    check(price_is_right, js.MonteCarlo, family, 15, 5, sweep.digitals)


@slow
@pytest.mark.parametrize("family", ["heston", "bs+vasicek"])
def test_bermudans_by_simulation(family):
    check(price_is_right, js.MonteCarlo, family, 12, 4, sweep.bermudans, flagged_share=0.6)
