"""Equity and bond options under stochastic interest rates, in JAX.

A model, a contract and a method are three immutable pytrees, and `price` joins them. Importing the package
switches JAX to float64, unless the environment variable JAX_ENABLE_X64 is set.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxsir._startup import use_float64, withdraw_variable

__version__ = "0.1.0"

use_float64()

if TYPE_CHECKING:
    from jaxsir.calibration.annealing import AdaptiveAnnealing
    from jaxsir.calibration.calibrate import calibrate
    from jaxsir.calibration.fit import Fit, load_fit
    from jaxsir.calibration.study import study
    from jaxsir.calibration.study_tables import Study, load_study
    from jaxsir.compiled.programs import enable_cache
    from jaxsir.contracts.bonds import (
        BondForward,
        BondForwardOption,
        BondFutures,
        BondFuturesOption,
        BondOption,
        ZeroBond,
    )
    from jaxsir.contracts.paths import PathPayoff, Paths
    from jaxsir.contracts.rates import BermudanSwaption, Cap, Floor, Swaption
    from jaxsir.contracts.stock import American, Barrier, Convertible, European, ForwardStart, MertonDebt
    from jaxsir.market.chains.panel import read_panel
    from jaxsir.market.chains.quotes import Quotes
    from jaxsir.market.chains.reader import read_quotes
    from jaxsir.market.rates.curves import read_curve
    from jaxsir.market.rates.quotes import RateQuotes, read_rate_quotes
    from jaxsir.methods.analytic import Analytic
    from jaxsir.methods.base import Estimate
    from jaxsir.methods.finite_difference.method import FiniteDifference
    from jaxsir.methods.fourier import Fourier
    from jaxsir.methods.grzelak_oosterlee import GrzelakOosterlee
    from jaxsir.methods.integral_equation.method import IntegralEquation
    from jaxsir.methods.kim_kunitomo import KimKunitomo
    from jaxsir.methods.moment_matching import MomentMatching
    from jaxsir.methods.monte_carlo.method import MonteCarlo
    from jaxsir.methods.spectral import Spectral
    from jaxsir.models.equity.black_scholes import BlackScholes
    from jaxsir.models.equity.clock import Clock
    from jaxsir.models.equity.dividends import CashDividends
    from jaxsir.models.equity.double_heston import DoubleHeston
    from jaxsir.models.equity.exponential_jumps import ExponentialJumps
    from jaxsir.models.equity.heston import Heston
    from jaxsir.models.equity.local_vol import LocalVol
    from jaxsir.models.equity.normal_jumps import NormalJumps
    from jaxsir.models.equity.transform import TransformModel
    from jaxsir.models.equity.variance import Variance
    from jaxsir.models.rates.cir import CIR
    from jaxsir.models.rates.curve import ZeroCurve
    from jaxsir.models.rates.diffusion import DiffusionRates
    from jaxsir.models.rates.dothan import Dothan
    from jaxsir.models.rates.drifting_mean import DriftingMean
    from jaxsir.models.rates.exponential_vasicek import ExponentialVasicek
    from jaxsir.models.rates.flat import FlatRate
    from jaxsir.models.rates.g2 import G2
    from jaxsir.models.rates.shifted import HullWhite, Shifted
    from jaxsir.models.rates.stochastic_mean import StochasticMean
    from jaxsir.models.rates.variance_linked import VarianceLinked
    from jaxsir.models.rates.vasicek import Vasicek
    from jaxsir.models.steps import Steps
    from jaxsir.models.storage import load_model, save_model
    from jaxsir.models.user_fields import parameter
    from jaxsir.pricing.batch import price_batch
    from jaxsir.pricing.credit import credit_spread
    from jaxsir.pricing.curves import characteristic_function, discount, forward, local_vol, zero_rate
    from jaxsir.pricing.greeks import Greeks, greeks
    from jaxsir.pricing.implied_vol import implied_vol
    from jaxsir.pricing.prices import estimate, price
    from jaxsir.pricing.rate_vols import black_vol, normal_vol
    from jaxsir.pricing.simulation import hedging_error, simulate
    from jaxsir.pricing.surfaces import averaged_price, value_surface
    from jaxsir.report.page import write_report
    from jaxsir.report.plots import plot_curve, plot_quotes, plot_residuals, plot_smiles
    from jaxsir.report.surface import plot_surface

# Each name loads on first use, so that nothing imports JAX, polars, matplotlib or the optimisers before it needs them.
_MODULES = {
    "calibration.annealing": "AdaptiveAnnealing",
    "calibration.calibrate": "calibrate",
    "calibration.fit": "Fit load_fit",
    "calibration.study": "study",
    "calibration.study_tables": "Study load_study",
    "compiled.programs": "enable_cache",
    "contracts.bonds": "BondForward BondForwardOption BondFutures BondFuturesOption BondOption ZeroBond",
    "contracts.paths": "PathPayoff Paths",
    "contracts.rates": "BermudanSwaption Cap Floor Swaption",
    "contracts.stock": "American Barrier Convertible European ForwardStart MertonDebt",
    "market.rates.curves": "read_curve",
    "market.chains.panel": "read_panel",
    "market.chains.quotes": "Quotes",
    "market.rates.quotes": "RateQuotes read_rate_quotes",
    "market.chains.reader": "read_quotes",
    "methods.analytic": "Analytic",
    "methods.base": "Estimate",
    "methods.finite_difference.method": "FiniteDifference",
    "methods.fourier": "Fourier",
    "methods.grzelak_oosterlee": "GrzelakOosterlee",
    "methods.integral_equation.method": "IntegralEquation",
    "methods.kim_kunitomo": "KimKunitomo",
    "methods.moment_matching": "MomentMatching",
    "methods.monte_carlo.method": "MonteCarlo",
    "methods.spectral": "Spectral",
    "models.equity.black_scholes": "BlackScholes",
    "models.equity.clock": "Clock",
    "models.equity.dividends": "CashDividends",
    "models.equity.double_heston": "DoubleHeston",
    "models.equity.exponential_jumps": "ExponentialJumps",
    "models.equity.heston": "Heston",
    "models.equity.local_vol": "LocalVol",
    "models.equity.normal_jumps": "NormalJumps",
    "models.equity.transform": "TransformModel",
    "models.equity.variance": "Variance",
    "models.rates.cir": "CIR",
    "models.rates.curve": "ZeroCurve",
    "models.rates.diffusion": "DiffusionRates",
    "models.rates.dothan": "Dothan",
    "models.rates.drifting_mean": "DriftingMean",
    "models.rates.exponential_vasicek": "ExponentialVasicek",
    "models.rates.flat": "FlatRate",
    "models.rates.g2": "G2",
    "models.steps": "Steps",
    "models.rates.shifted": "HullWhite Shifted",
    "models.rates.stochastic_mean": "StochasticMean",
    "models.rates.variance_linked": "VarianceLinked",
    "models.rates.vasicek": "Vasicek",
    "models.storage": "load_model save_model",
    "models.user_fields": "parameter",
    "pricing.batch": "price_batch",
    "pricing.credit": "credit_spread",
    "pricing.curves": "characteristic_function discount forward local_vol zero_rate",
    "pricing.greeks": "Greeks greeks",
    "pricing.implied_vol": "implied_vol",
    "pricing.prices": "estimate price",
    "pricing.rate_vols": "black_vol normal_vol",
    "pricing.simulation": "hedging_error simulate",
    "pricing.surfaces": "averaged_price value_surface",
    "report.page": "write_report",
    "report.plots": "plot_curve plot_quotes plot_residuals plot_smiles",
    "report.surface": "plot_surface",
}
_HOME = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = [
    "CIR",
    "G2",
    "AdaptiveAnnealing",
    "American",
    "Analytic",
    "Barrier",
    "BermudanSwaption",
    "BlackScholes",
    "BondForward",
    "BondForwardOption",
    "BondFutures",
    "BondFuturesOption",
    "BondOption",
    "Cap",
    "CashDividends",
    "Clock",
    "Convertible",
    "DiffusionRates",
    "Dothan",
    "DoubleHeston",
    "DriftingMean",
    "Estimate",
    "European",
    "ExponentialJumps",
    "ExponentialVasicek",
    "FiniteDifference",
    "Fit",
    "FlatRate",
    "Floor",
    "ForwardStart",
    "Fourier",
    "Greeks",
    "GrzelakOosterlee",
    "Heston",
    "HullWhite",
    "IntegralEquation",
    "KimKunitomo",
    "LocalVol",
    "MertonDebt",
    "MomentMatching",
    "MonteCarlo",
    "NormalJumps",
    "PathPayoff",
    "Paths",
    "Quotes",
    "RateQuotes",
    "Shifted",
    "Spectral",
    "Steps",
    "StochasticMean",
    "Study",
    "Swaption",
    "TransformModel",
    "Variance",
    "VarianceLinked",
    "Vasicek",
    "ZeroBond",
    "ZeroCurve",
    "averaged_price",
    "black_vol",
    "calibrate",
    "characteristic_function",
    "credit_spread",
    "discount",
    "enable_cache",
    "estimate",
    "forward",
    "greeks",
    "hedging_error",
    "implied_vol",
    "load_fit",
    "load_model",
    "load_study",
    "local_vol",
    "normal_vol",
    "parameter",
    "plot_curve",
    "plot_quotes",
    "plot_residuals",
    "plot_smiles",
    "plot_surface",
    "price",
    "price_batch",
    "read_curve",
    "read_panel",
    "read_quotes",
    "read_rate_quotes",
    "save_model",
    "simulate",
    "study",
    "value_surface",
    "write_report",
    "zero_rate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'jaxsir' has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"jaxsir.{_HOME[name]}"), name)
    withdraw_variable()
    return value


def __dir__() -> list[str]:
    return list(__all__)
