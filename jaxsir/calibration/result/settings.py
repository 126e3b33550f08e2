"""The arguments of `calibrate` that shaped a fit's loss, which a saved fit keeps for its sensitivities."""

import dataclasses

import numpy as np
from jaxtyping import Float

import jaxsir
from jaxsir.calibration.parametrisation.space import Bounds
from jaxsir.calibration.result.json_frames import to_json
from jaxsir.core.files import JsonValue
from jaxsir.methods.base import Method
from jaxsir.models.base import Model
from jaxsir.models.storage import decode, encode


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitSettings:
    """What the loss of a fit depends on, beyond its model and its tables. The defaults are those of `calibrate`."""

    method: Method | None = None
    weights: Float[np.ndarray, " quotes"] | None = None
    knee: float = np.inf
    """The residual beyond which a robust loss grows linearly."""
    previous: Model | None = None
    pull: float | None = None
    bounds: Bounds | None = None
    curve: Model | None = None
    """The curve that turns the prices of caps and swaptions into volatilities."""

    def to_saved(self) -> dict[str, JsonValue]:
        """Return the settings as strict JSON."""
        bounds = {name: list(map(_optional_float, ends)) for name, ends in (self.bounds or {}).items()}
        weights = None if self.weights is None else self.weights.tolist()
        numbers = {"weights": weights, "knee": self.knee, "pull": _optional_float(self.pull), "bounds": bounds}
        models = {"previous": encode(self.previous), "curve": encode(self.curve)}
        return {"method": _method_to_saved(self.method), **to_json(numbers), **models}

    @classmethod
    def from_saved(cls, saved: dict[str, JsonValue]) -> "FitSettings":
        """Return the settings that `to_saved` wrote."""
        bounds = dict(saved["bounds"])
        return cls(
            method=_method_from_saved(saved["method"]),
            weights=None if saved["weights"] is None else np.array(saved["weights"], dtype=float),
            knee=float(saved["knee"]),
            previous=decode(saved["previous"]),
            pull=_optional_float(saved["pull"]),
            bounds={name: (_optional_float(low), _optional_float(high)) for name, (low, high) in bounds.items()},
            curve=decode(saved["curve"]),
        )


def _optional_float(value: JsonValue) -> float | None:
    """Return a saved number as a float, or None if none was saved."""
    return None if value is None else float(value)


def _method_to_saved(method: Method | None) -> dict[str, JsonValue] | None:
    """Return a built-in deterministic method by its name and fields. Any other is saved as None, for the default."""
    name = type(method).__name__
    if method is None or name not in dir(jaxsir) or getattr(jaxsir, name) is not type(method):
        return None
    fields = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    is_plain = all(isinstance(value, str | int | float | None) for value in fields.values())
    return {"type": name, **fields} if is_plain else None


def _method_from_saved(saved: dict[str, JsonValue] | None) -> Method | None:
    """Return the method that `_method_to_saved` wrote, or None for the default."""
    if saved is None:
        return None
    fields = dict(saved)
    name = fields.pop("type")
    kind = getattr(jaxsir, name) if name in dir(jaxsir) else None
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise ValueError(f"{name!r} is no pricing method")
    return kind(**fields)
