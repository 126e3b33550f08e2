"""The names of the built-in models, and the defaults. No JAX is imported, so that the command's help is quick."""

from typing import NamedTuple


class NamedModel(NamedTuple):
    """The classes for which a model's name stands, each given by its exported name."""

    kind: str
    parts: tuple[tuple[str, str], ...] = ()
    """The dotted name and the class of each nested part."""


_TWO_FACTORS = (("slow", "Variance"), ("fast", "Variance"))

PARAMETRIC = {  # from the smallest to the richest
    "bs": NamedModel("BlackScholes"),
    "merton": NamedModel("BlackScholes", (("jumps", "NormalJumps"),)),
    "kou": NamedModel("BlackScholes", (("jumps", "ExponentialJumps"),)),
    "heston": NamedModel("Heston"),
    "bates": NamedModel("Heston", (("jumps", "NormalJumps"),)),
    "double-heston": NamedModel("DoubleHeston", _TWO_FACTORS),
    "double-heston-jumps": NamedModel("DoubleHeston", (*_TWO_FACTORS, ("fast.jumps", "ExponentialJumps"))),
}
EQUITY = PARAMETRIC | {"local-vol": NamedModel("LocalVol"), "stochastic-local-vol": NamedModel("StochasticLocalVol")}
_RANDOM_RATES = {
    "vasicek": NamedModel("Vasicek"),
    "stochastic-mean": NamedModel("StochasticMean"),
    "drifting-mean": NamedModel("DriftingMean"),
    "cir": NamedModel("CIR"),
    "g2": NamedModel("G2Factors"),
}
STEPPED = "stepped-hull-white"
STANDALONE_RATES = _RANDOM_RATES | {"hull-white": NamedModel("Vasicek"), STEPPED: NamedModel("Vasicek")}
ALWAYS_SHIFTED = ("hull-white", STEPPED, "g2")
"""The rate models that have no curve of their own to fit, and so are always shifted to a given one."""
RATES = _RANDOM_RATES | {"variance-linked": NamedModel("VarianceLinked")}
"""The rate models that can follow the "+" in the name of an equity model."""
DEFAULT_MODEL = "heston+vasicek"
MIXING = 0.7
"""The share of Heston's xi that a fit of "stochastic-local-vol" keeps by default."""
MIN_DAYS, SIDE, BAND = 7, "otm", 0.6
"""The quotes that `jaxsir calibrate` and a study fit, as arguments of `Quotes.select`."""
