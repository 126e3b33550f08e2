"""Rate models and equity models: their parameters, and what follows from their dynamics."""

from jaxsir.models.base import Model
from jaxsir.models.rates.flat import as_rates


def as_model(value: object) -> Model:
    """A model as it is, or a plain number as a flat rate."""
    return value if isinstance(value, Model) else as_rates(value, "model")
