"""Rate models and equity models: their parameters, and what follows from their dynamics."""

from jaxsir.models.base import Model
from jaxsir.models.rates.flat import as_rates


def as_model(value: object) -> Model:
    """Return a model unchanged, or a plain number as a `FlatRate`."""
    return value if isinstance(value, Model) else as_rates(value, "model")
