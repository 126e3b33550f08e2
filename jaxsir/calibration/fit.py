"""The result of a calibration, and its file."""

import dataclasses
import datetime as dt
import math
from typing import Any

import polars as pl

from jaxsir._files import PathLike
from jaxsir.models.storage import read_document, write_document

_TYPES: dict[str, Any] = {
    "float": pl.Float64,
    "integer": pl.Int64,
    "flag": pl.Boolean,
    "text": pl.String,
    "date": pl.Date,
}


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """What `calibrate` found.

    Attributes:
        model: the fitted model, ready for `price` and `greeks`.
        mse: the mean squared error of the prices.
        converged: whether the result is a minimum, by the same test for every optimiser.
        parameters: columns name, value, stderr and status ("fitted", "fixed", "at bound" or "not identified").
            The standard errors assume a right model and independent errors of equal size.
        residuals: the table of the quotes, with `model_price` and `model_vol`.
        warnings: what to know before relying on the fit.
        source, date, dropped, notes: those of the quotes.
    """

    model: Any
    mse: float
    converged: bool
    parameters: pl.DataFrame
    residuals: pl.DataFrame
    warnings: tuple[str, ...]
    source: str
    date: dt.date | None
    dropped: dict[str, int]
    notes: tuple[str, ...]

    def save(self, path: PathLike) -> None:
        """Write everything as JSON, whole or not at all. `load_fit` opens it, and `load_model` its model."""
        fields = (field.name for field in dataclasses.fields(self) if field.name != "model")
        write_document(self.model, path, {"fit": {name: to_json(getattr(self, name)) for name in fields}})

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        lines = [f"Fit of {self.model.label} to {len(self.residuals):,} quotes: MSE {self.mse:.6g}, {state}"]
        for name, value, stderr, status in self.parameters.select("name", "value", "stderr", "status").rows():
            lines.append(f"  {name:<18}{value:>12.6g}  {'' if stderr is None else f'+/- {stderr:.2g}':<13}{status}")
        return "\n".join([*lines, *self.warnings])


def load_fit(path: PathLike) -> Fit:
    """The `Fit` in a file written by `Fit.save`."""
    document = read_document(path)
    if "fit" not in document:
        raise ValueError(f"{path} holds a model but no fit. Open it with load_model.")
    try:
        saved = document["fit"]
        return Fit(
            model=document["model"],
            mse=float(saved["mse"]),
            converged=saved["converged"],
            parameters=_table(saved["parameters"]),
            residuals=_table(saved["residuals"]),
            warnings=tuple(saved["warnings"]),
            source=saved["source"],
            date=saved["date"] and dt.date.fromisoformat(saved["date"]),
            dropped=dict(saved["dropped"]),
            notes=tuple(saved["notes"]),
        )
    except (AttributeError, KeyError, TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise ValueError(f"The fit in {path} is damaged ({error!r}). load_model still opens its model.") from None


def to_json(value: Any) -> Any:
    """Strict JSON has no dates, NaN or infinity, so those become text."""
    if isinstance(value, pl.DataFrame):
        kinds = {dtype: kind for kind, dtype in _TYPES.items()}
        return {c.name: {"type": kinds[c.dtype.base_type()], "values": to_json(c.to_list())} for c in value}
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, dt.date) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    return value


def _table(columns: dict[str, Any]) -> pl.DataFrame:
    def column(name: str, kind: str, values: list[Any]) -> pl.Series:
        parse: Any = {"float": float, "date": dt.date.fromisoformat}.get(kind)
        return pl.Series(name, [parse(x) if parse and x is not None else x for x in values], dtype=_TYPES[kind])

    return pl.DataFrame([column(name, saved["type"], saved["values"]) for name, saved in columns.items()])
