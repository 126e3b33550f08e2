"""Models that are defined outside the package."""

import datetime as dt
import inspect
import json
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad

import jaxsir as js
from tests import smiles
from tests import support as s

slow = pytest.mark.slow
CALLS = js.European(strike=[85.0, 100.0, 120.0], expiry=0.75)


class NormalInverseGaussian(js.TransformModel):
    sigma: float = js.parameter(bounds=(0.01, 2.0), domain=(0.0, np.inf))
    nu: float = js.parameter(bounds=(0.01, 2.0))
    theta: float = js.parameter(bounds=(-1.0, 0.2), guess=-0.1)

    def log_moment(self, z, t):
        def exponent(z):
            return (1 - jnp.sqrt(1 - 2 * self.nu * (self.theta * z + self.sigma**2 * z**2 / 2))) / self.nu

        return t * (exponent(z) - z * exponent(1.0))


class Meixner(js.TransformModel):
    """As in the textbooks, where the cosine overflows at a frequency of about 4,700."""

    d: float

    def log_moment(self, z, t):
        def exponent(z):
            return 2 * self.d * (jnp.log(jnp.cos(-0.6)) - jnp.log(jnp.cos((0.3 * z - 1.2) / 2)))

        return t * (exponent(z) - z * exponent(1.0))


class VarianceGamma(js.TransformModel):
    sigma: float
    nu: float
    theta: float

    def log_moment(self, z, t):
        def exponent(z):
            return -jnp.log(1 - self.nu * (self.theta * z + self.sigma**2 * z**2 / 2)) / self.nu

        return t * (exponent(z) - z * exponent(1.0))


class Mixture(js.TransformModel):
    vols: list = js.parameter(bounds=(0.01, 1.0), node_axes=1)
    share: float = js.parameter(default=0.3)
    note: str = eqx.field(default="", static=True, kw_only=True)

    def log_moment(self, z, t):
        weights = jnp.array([self.share, 1 - self.share])
        return jnp.log(weights @ jnp.exp(self.vols**2 * t * z * (z - 1) / 2))


class Reverting(js.DiffusionRates):
    r0: float = js.parameter(bounds=(-0.1, 0.3))
    mean: float = js.parameter(bounds=(-0.1, 0.3))
    eta: float = 0.02

    def drift_at(self, r):
        return 0.5 * (self.mean - r)

    def diffusion_at(self, r):
        return self.eta


NIG = NormalInverseGaussian(spot=100.0, rates=0.03, sigma=0.18, nu=0.3, theta=-0.2)


def subordinated(model, law, t, strike):
    """Black's call, averaged over the law of the time for which the Brownian motion has run."""
    drift = float(model.theta + model.sigma**2 / 2)
    scale = 100 * np.exp(0.03 * t) / quad(lambda p: np.exp(drift * law.ppf(p)), 0, 1, epsabs=1e-13)[0]

    def given(p):
        time = law.ppf(p)
        return s.black(scale * np.exp(drift * time), strike, model.sigma**2 * time + 1e-300)

    return np.exp(-0.03 * t) * quad(given, 0, 1, epsabs=1e-11, epsrel=1e-11, limit=400, points=[0.5, 0.9, 0.99])[0]


def test_a_model_of_ten_lines_is_priced_batched_fitted_saved_and_loaded(tmp_path):
    assert len(inspect.getsource(NormalInverseGaussian).splitlines()) < 20
    law = stats.invgauss(0.3 / 0.75, scale=0.75**2 / 0.3)
    assert_allclose(js.price(NIG, CALLS), [subordinated(NIG, law, 0.75, k) for k in CALLS.strike], rtol=0, atol=1e-7)

    batch = js.price_batch(NIG.replace(nu=[0.1, 0.3]), CALLS)
    assert_allclose(batch, [js.price(NIG.replace(nu=nu), CALLS) for nu in (0.1, 0.3)], rtol=0, atol=1e-9)

    fit = js.calibrate("normal-inverse-gaussian", js.read_quotes(s.chain(NIG)).select(side="otm"))
    assert (fit.converged, fit.loss) == (True, "smile")
    assert_allclose(fit.parameters["value"], [0.18, 0.3, -0.2], rtol=1e-6)

    fit.save(tmp_path / "fit.json")
    assert jax.tree.all(jax.tree.map(np.array_equal, js.load_fit(tmp_path / "fit.json").model, fit.model))


def test_a_transform_that_decays_as_a_small_power():
    model = VarianceGamma(spot=100.0, rates=0.03, sigma=0.15, nu=0.4, theta=-0.2)
    for t in (0.02, 1.0):
        strikes = 100 * np.exp(np.sqrt(t) * np.array([-0.4, -0.05, 0.3]))
        expected = [subordinated(model, stats.gamma(t / 0.4, scale=0.4), t, k) for k in strikes]
        assert_allclose(js.price(model, js.European(strike=strikes, expiry=t)), expected, rtol=0, atol=1e-7)


def test_there_is_no_moment_beyond_a_pole_although_the_formula_gives_a_number():
    model = VarianceGamma(spot=1.0, rates=0.0, sigma=0.2, nu=0.5, theta=0.0)  # moments exist up to 10
    inside, beyond = js.characteristic_function(model, np.array([-3j, -12j]), 1.0)
    assert_allclose(inside, 0.99**6 / 0.91**2)
    assert np.isnan(beyond)


class Kou(js.TransformModel):
    intensity: float
    up_rate: float

    def log_moment(self, z, t):
        def exponent(z):
            return 0.02**2 * z**2 / 2 + self.intensity * z / (self.up_rate - z)

        return t * (exponent(z) - z * exponent(1.0))


def test_a_faint_pole_keeps_its_tail_and_one_before_the_mean_is_refused():
    model = Kou(spot=100.0, rates=0.0, intensity=1e-5, up_rate=2.0)
    one_jump = 1e-5 * 0.01 * 100**2 / 130
    assert_allclose(js.price(model, js.European(strike=130.0, expiry=0.01)), one_jump, rtol=1e-3)
    with pytest.raises(ValueError, match="stock has a mean"):
        model.replace(intensity=0.01, up_rate=0.4)


def test_a_logarithm_that_changes_its_branch_gives_no_price():
    class Original(js.TransformModel):
        def log_moment(self, z, t):
            b = 1.5 + 0.42 * z
            d = jnp.sqrt(b**2 - 0.36 * z * (z - 1))
            rise, g = jnp.exp(d * t), (b - d) / (b + d)
            level = 0.075 * ((b + d) * t - 2 * jnp.log((g - rise) / (g - 1)))
            return (level + 0.04 * (b - d) * (1 - rise) / (g - rise)) / 0.36

    calls = js.European(strike=100.0, expiry=[0.25, 2.0, 5.0, 15.0])
    with pytest.warns(RuntimeWarning, match="branch"):
        found = js.price(Original(spot=100.0, rates=0.03), calls)
    assert_allclose(found, [js.price(s.heston(), calls)[0], np.nan, np.nan, np.nan], rtol=1e-9)


def test_vector_fields_are_no_batch(tmp_path):
    model = Mixture(spot=100.0, rates=0.0, vols=[[[0.4, 0.1]], [[0.3, 0.2]]], note="two regimes")
    black = lambda vol: s.black(100.0, CALLS.strike, vol**2 * 0.75)  # noqa: E731
    expected = [0.3 * black(high) + 0.7 * black(low) for high, low in model.vols[:, 0]]
    assert_allclose(js.price(model, CALLS), expected, rtol=0, atol=1e-9)
    js.save_model(model, tmp_path / "model.json")
    assert eqx.tree_equal(js.load_model(tmp_path / "model.json"), model)


@slow
def test_vector_fields_are_fitted_node_by_node():
    truth = Mixture(spot=100.0, rates=0.02, vols=[0.4, 0.1])
    quotes = js.read_quotes(s.chain(truth)).select(side="otm")
    fit = js.calibrate(truth.replace(vols=[0.3, 0.2]), quotes)
    assert fit.parameters["name"].to_list() == ["vols[0]", "vols[1]"]
    assert_allclose(fit.model.vols, [0.4, 0.1], rtol=1e-6)
    held = js.calibrate(truth.replace(vols=[0.3, 0.2]), quotes, fixed={"vols[1]": 0.1})
    assert_allclose(held.model.vols, [0.4, 0.1], rtol=1e-6)


@slow
def test_the_greeks_of_a_lognormal_transform_are_those_of_black_scholes():
    found = js.greeks(Mixture(spot=100.0, rates=s.VASICEK, vols=[0.2, 0.2]), CALLS)
    exact = js.greeks(s.black_scholes(rates=s.VASICEK), CALLS)
    assert_allclose(found[:6], exact[:6], rtol=1e-7)
    assert_allclose(found.sensitivities.vols, np.outer(exact.vega, [0.3, 0.7]), rtol=1e-7)


@slow
def test_a_study_takes_a_starting_point_and_notices_a_changed_formula(tmp_path):
    days = [dt.date(2024, 3, 5), dt.date(2024, 3, 6)]
    panel = pl.concat(s.chain(NIG).with_columns(date=day) for day in days)
    errors = js.study(panel, ["bs", NIG.replace(nu=1.0)], folder=tmp_path).errors
    assert errors["model"].to_list() == ["bs", "NormalInverseGaussian"]
    assert errors["mse_out"][1] < 1e-10 < 0.01 < errors["mse_out"][0]

    def lognormal(power):
        class Edited(js.TransformModel):
            sigma: float = js.parameter(bounds=(0.01, 2.0))

            def log_moment(self, z, t):
                return self.sigma**power * t * z * (z - 1) / 2

        return Edited(spot=100.0, rates=0.0, sigma=0.2)

    one, two = (js.study(panel, [lognormal(power)], folder=tmp_path).daily["sigma"][0] for power in (1, 2))
    assert_allclose(one, two**2, rtol=1e-4)


def test_a_rate_model_is_fitted_and_saved(tmp_path):
    times = np.array([0.5, 2.0, 5.0, 10.0])
    fit = js.calibrate("reverting", js.ZeroCurve(times=times, rates=js.zero_rate(s.VASICEK, times)), starts=1)
    assert_allclose([fit.model.r0, fit.model.mean], [0.03, 0.04], atol=1e-5)
    js.save_model(s.black_scholes(rates=fit.model), tmp_path / "model.json")
    assert js.load_model(tmp_path / "model.json").rates == fit.model


def test_a_file_imports_nothing(tmp_path):
    js.save_model(NIG, tmp_path / "model.json")
    document = json.loads((tmp_path / "model.json").read_text())
    document["model"]["defined in"] = "mine"
    (tmp_path / "model.json").write_text(json.dumps(document))
    (tmp_path / "mine.py").write_text("open('imported', 'w')")
    code = "import jaxsir; jaxsir.load_model('model.json')"
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert "needs the class NormalInverseGaussian, which was defined in mine" in result.stderr
    assert not (tmp_path / "imported").exists()


def test_a_users_class_never_stands_in_for_a_built_in_one(tmp_path):
    class Heston(Mixture): ...

    for model in (s.heston(), Heston(spot=100.0, rates=0.0, vols=[0.1, 0.2])):
        js.save_model(model, tmp_path / "model.json")
        assert type(js.load_model(tmp_path / "model.json")) is type(model)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda self, z, t: 0.02 * t * z**2, r"Wrong.log_moment is 0.002 at z = 1.*Subtract z times"),
        (lambda self, z, t: jnp.exp(0.02 * t * z * (z - 1)), "at z = 0.*not the moment itself"),
        (lambda self, z, t: -0.02 * t * z * (z - 1), "convex.*signs"),
        (lambda self, z, t: np.log(1 + 0 * z), "jax.numpy"),
        (lambda self, z, t: self.spot * z * (z - 1), "without reading spot"),
    ],
)
def test_a_wrong_log_moment_is_named(formula, message):
    class Wrong(js.TransformModel):
        log_moment = formula

    with pytest.raises(ValueError, match=message):
        Wrong(spot=100.0, rates=0.0)


def test_bad_values_are_errors_or_nan():
    with pytest.raises(ValueError, match=r"NormalInverseGaussian.sigma is -0.1: it must lie between 0 and inf"):
        NIG.replace(sigma=-0.1)
    with pytest.raises(ValueError, match="stock has a mean"):
        NIG.replace(theta=5.0)
    with pytest.raises(ValueError, match="lower one first"):
        js.parameter(bounds=(1.0, 0.0))
    assert np.isnan(jax.jit(lambda theta: js.price(NIG.replace(theta=theta), CALLS))(5.0)).all()


def test_a_formula_that_overflows_too_early_is_flagged_or_covered_by_its_error():
    def exact(t, d=0.7):
        def exponent(z):
            w = (0.3 * z - 1.2) / 2
            return 2 * d * (np.log(np.cos(0.6)) + 1j * w - np.log((1 + np.exp(2j * w)) / 2))

        return smiles.by_quadrature(lambda z: t * (exponent(z) - z * exponent(1.0).real), 100.0, np.array([100.0]), 9e4)

    expiries = np.array([0.002, 0.003, 0.006, 0.01, 0.02, 1.0])
    with pytest.warns(RuntimeWarning, match="overflows"):
        value, error = js.estimate(Meixner(spot=100.0, rates=0.0, d=0.7), js.European(strike=100.0, expiry=expiries))
    flagged = np.isnan(value)
    assert (flagged | (np.abs(value - np.concatenate([exact(t) for t in expiries])) <= error + 1e-11)).all()
    assert not flagged[-2:].any()
