"""Models as JSON files. docs/files.md describes the format."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsir._fields import Checked, is_traced
from jaxsir._files import PathLike, read_bytes, write_whole
from jaxsir.models import as_model
from jaxsir.models.base import Model
from jaxsir.models.equity.black_scholes import BlackScholes
from jaxsir.models.equity.heston import Heston
from jaxsir.models.rates.cir import CIR
from jaxsir.models.rates.curve import ZeroCurve
from jaxsir.models.rates.dothan import Dothan
from jaxsir.models.rates.drifting_mean import DriftingMean
from jaxsir.models.rates.exponential_vasicek import ExponentialVasicek
from jaxsir.models.rates.flat import FlatRate
from jaxsir.models.rates.shifted import Shifted
from jaxsir.models.rates.stochastic_mean import StochasticMean
from jaxsir.models.rates.variance_linked import VarianceLinked
from jaxsir.models.rates.vasicek import Vasicek

FORMAT_VERSION = 1

_RATES = (
    FlatRate,
    ZeroCurve,
    Vasicek,
    StochasticMean,
    DriftingMean,
    CIR,
    VarianceLinked,
    Shifted,
    ExponentialVasicek,
    Dothan,
)
_TYPES: dict[str, Any] = {cls.__name__: cls for cls in (*_RATES, BlackScholes, Heston)}


def save_model(model: Model, path: PathLike) -> None:
    """Write `model` as JSON, to full precision. The file is written whole or not at all."""
    write_document(path, {"model": encode(as_model(model))})


def load_model(path: PathLike) -> Model:
    """The model in a file written by `save_model` or `Fit.save`."""
    return read_document(path, "model")["model"]


def write_document(path: PathLike, sections: Mapping[str, Any]) -> None:
    document = {"format": "jaxsir", "version": FORMAT_VERSION, **sections}
    write_whole(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def read_document(path: PathLike, *needed: str) -> dict[str, Any]:
    """The sections of a saved file, with its model built."""
    remedy = "Use a file written by save_model, a .save method or --out."
    try:
        document = json.loads(read_bytes(path))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON ({error}). {remedy}") from None
    if not isinstance(document, dict) or document.get("format") != "jaxsir":
        raise ValueError(f"{path} was not saved by jaxsir. {remedy}")
    if not isinstance(document.get("version"), int):
        raise ValueError(f"{path} has no format version, which is a whole number. {remedy}")
    if document["version"] != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {document['version']}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade jaxsir."
        )
    if missing := [name for name in needed if name not in document]:
        raise ValueError(
            f"{path} holds no {missing[0]}. Use the one of load_model, load_fit and load_study that suits it."
        )
    if "model" not in document:
        return document
    try:
        return {**document, "model": as_model(_decode(document["model"]))}
    except (TypeError, ValueError) as error:
        raise ValueError(f"The model in {path} is not valid. {error}") from None


def encode(value: Any) -> Any:
    if not isinstance(value, Checked):
        if is_traced(value):
            raise ValueError("A traced model has no values to save. Save it outside jit, grad and vmap.")
        return None if value is None else np.asarray(value).tolist()
    name = type(value).__name__
    if _TYPES.get(name) is not type(value):
        raise ValueError(f"Cannot save a {name}: the file format knows only {', '.join(_TYPES)}.")
    return {"type": name, **{field: encode(x) for field, x in value.items()}}


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    fields = dict(value)
    name = fields.pop("type", None)
    if name not in _TYPES:
        raise ValueError(f"Its type is {name!r}: it must be one of {', '.join(_TYPES)}.")
    return _TYPES[name](**{field: _decode(x) for field, x in fields.items()})
