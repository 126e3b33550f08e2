"""The built-in models by name, and the defaults. It imports nothing, so that the command's help shows them at once."""

from typing import NamedTuple


class Named(NamedTuple):
    """Classes go by their exported names."""

    kind: str
    parts: tuple[tuple[str, str], ...] = ()
    """The dotted name and the class of each nested part."""


_TWO_FACTORS = (("slow", "Variance"), ("fast", "Variance"))

PARAMETRIC = {  # from the smallest to the richest
    "bs": Named("BlackScholes"),
    "merton": Named("BlackScholes", (("jumps", "NormalJumps"),)),
    "kou": Named("BlackScholes", (("jumps", "ExponentialJumps"),)),
    "heston": Named("Heston"),
    "bates": Named("Heston", (("jumps", "NormalJumps"),)),
    "double-heston": Named("DoubleHeston", _TWO_FACTORS),
    "double-heston-jumps": Named("DoubleHeston", (*_TWO_FACTORS, ("fast.jumps", "ExponentialJumps"))),
}
EQUITY = PARAMETRIC | {"local-vol": Named("LocalVol"), "stochastic-local-vol": Named("StochasticLocalVol")}
_RANDOM_RATES = {
    "vasicek": Named("Vasicek"),
    "stochastic-mean": Named("StochasticMean"),
    "drifting-mean": Named("DriftingMean"),
    "cir": Named("CIR"),
    "g2": Named("G2Factors"),
}
STEPPED = "stepped-hull-white"
STANDALONE_RATES = _RANDOM_RATES | {"hull-white": Named("Vasicek"), STEPPED: Named("Vasicek")}
ALWAYS_SHIFTED = ("hull-white", STEPPED, "g2")
"""They have no curve of their own to fit."""
RATES = _RANDOM_RATES | {"variance-linked": Named("VarianceLinked")}
"""Those that an equity model can have."""
DEFAULT_MODEL = "heston+vasicek"
MIXING = 0.7
"""The share of Heston's xi that a fit of "stochastic-local-vol" keeps by default."""
MIN_DAYS, SIDE, BAND = 7, "otm", 0.6
"""The quotes that `jaxsir calibrate` and a study fit, as arguments of `Quotes.select`."""
