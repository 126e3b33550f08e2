"""The result of a calibration, and its file."""

import dataclasses
import datetime as dt
import functools
import itertools
from typing import Any

import numpy as np
import polars as pl

from jaxsir.calibration.result.json_frames import from_json, to_json
from jaxsir.calibration.result.metrics import compared_as, errors, is_inside
from jaxsir.calibration.result.overview import split
from jaxsir.calibration.result.settings import FitSettings
from jaxsir.calibration.sensitivity.minimum import Minimum
from jaxsir.calibration.sensitivity.response import Response, response_of
from jaxsir.calibration.sensitivity.restoring import restored_minimum
from jaxsir.contracts.base import Contract
from jaxsir.core.checks import as_real
from jaxsir.core.files import PathLike
from jaxsir.core.html import html_summary
from jaxsir.core.meshes import off_the_mesh
from jaxsir.core.types import RealLike
from jaxsir.methods.base import Method
from jaxsir.methods.choice import check_types
from jaxsir.models.storage import encode, read_document, write_document

_MONEYNESS = [0.9, 0.97, 1.03, 1.1]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """What `calibrate` found.

    Attributes:
        model: the fitted model, ready for `price` and `greeks`.
        mse: the mean squared error of the prices, whatever the `loss` was.
        loss: the name of the loss that was made small.
        converged: whether the result is a minimum, by the same test for every optimiser.
        parameters: columns name, value, stderr and status ("fitted", "fixed", "at bound" or "not identified"). A vector
            has a row for each node, as "clock.speeds[0]". The standard errors are linearised, and assume a right model
            and independent quote errors.
        correlations: the correlations between the estimates of the free parameters that are not at a bound.
        residuals: the table of the quotes, with `model_price` and `model_vol`. For a local volatility, `arbitrage`
            marks the quotes that it left out. With `refine_exercise`, `american_price` includes the model's premium.
        warnings: what to know before relying on the fit.
        source: the name of the quotes' file.
        date: the day of the quotes, if known.
        dropped: how many options were left out of the quotes, by reason.
        notes: what was inferred when the quotes were read.
        underlying: the ticker of a chain's underlying, if its file names it.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> smile = pl.DataFrame({"years": 1.0, "strike": [90, 100, 110], "implied_vol": [0.21, 0.2, 0.19]})
        >>> quotes = js.read_quotes(smile, spot=100.0, curve=0.03, dividend=0.0)
        >>> fit = js.calibrate("bs", quotes)
        >>> print(fit.parameters.select("name", "status").rows(), fit.residuals["model_vol"].round(3).to_list())
        [('sigma', 'fitted')] [0.198, 0.198, 0.198]
    """

    model: Any  # Its class is whichever was fitted.
    mse: float
    loss: str
    converged: bool
    parameters: pl.DataFrame
    correlations: pl.DataFrame
    residuals: pl.DataFrame
    warnings: tuple[str, ...]
    source: str
    date: dt.date | None
    dropped: dict[str, int]
    notes: tuple[str, ...]
    underlying: str | None = None
    _settings: FitSettings | None = None

    @property
    def inside_spread(self) -> float | None:
        """The share of the model's prices between bid and ask, or None if the quotes have none.

        For an American chain it compares `american_price` with the quoted bid and ask if the fit has that column, and
        otherwise the European equivalents.
        """
        if "bid" not in self.residuals.columns:
            return None
        return self.residuals.select(is_inside(self.residuals).mean()).item()

    def errors_by(self, group: str) -> pl.DataFrame:
        """Return the errors of a fit to an option chain by "expiry", or by "moneyness", which is spot/strike."""
        if group not in ("expiry", "moneyness") or "model_vol" not in self.residuals.columns:
            raise ValueError("errors_by takes 'expiry' or 'moneyness', and needs a fit to an option chain.")
        key = pl.col("expiry")
        if group == "moneyness":
            labels = [
                f"below {_MONEYNESS[0]}",
                *(f"{a} to {b}" for a, b in itertools.pairwise(_MONEYNESS)),
                f"above {_MONEYNESS[-1]}",
            ]
            place = np.searchsorted(_MONEYNESS, float(self.model.spot) / self.residuals["strike"].to_numpy())
            key = pl.lit(pl.Series(labels, dtype=pl.Enum(labels))[place])
        price = pl.col("model_price") - pl.col("price")
        vol = 100 * (pl.col("model_vol") - pl.col("implied_vol")).fill_nan(None)
        figures = {
            "quotes": pl.len(),
            "price_bias": price.mean(),
            "price_rmse": price.pow(2).mean().sqrt(),
            "vol_points_bias": vol.mean(),
            "vol_points_rmse": vol.pow(2).mean().sqrt(),
            "inside_spread": is_inside(self.residuals).mean(),
        }
        return self.residuals.with_columns(key.alias(group)).group_by(group).agg(**figures).sort(group)

    @off_the_mesh
    def quote_sensitivities(self) -> pl.DataFrame:
        """Return d parameter / d price, with a row for each row of `residuals` and a column for each free parameter.

        The spot, the curves and any parameter at a bound are held as they are.
        """
        return pl.DataFrame(self._minimum.sensitivities())

    @off_the_mesh
    def quote_risk(self, contracts: Contract, quantity: RealLike = 1.0, method: Method | None = None) -> np.ndarray:
        """Return d (value of the book) / d price for each row of `residuals`, as the model is fitted again."""
        check_types(contracts, method)
        contracts = contracts.as_read_now(self.model)
        return self._minimum.risk(contracts, as_real(quantity, "quantity"), method)

    @functools.cached_property
    def _minimum(self) -> Minimum:
        """The minimum of the loss, restored from the fit's tables, from which sensitivities to quotes are taken."""
        if not self.converged:
            raise ValueError("Sensitivities to quotes need a converged fit. Fit again with a larger max_steps.")
        return restored_minimum(self.model, self.residuals, self.parameters, self.loss, self._settings)

    @functools.cached_property
    def _response(self) -> Response:
        """The response of the fitted model to moves in the market of its quotes."""
        return response_of(self._minimum, float(self.model.spot))

    def save(self, path: PathLike) -> None:
        """Write everything as JSON, whole or not at all. `load_fit` opens it, and `load_model` its model."""
        names = (field.name for field in dataclasses.fields(self) if field.name not in ("model", "_settings"))
        saved = {name: to_json(getattr(self, name)) for name in names}
        if self._settings is not None:
            saved["settings"] = self._settings.to_saved()
        write_document(path, {"model": encode(self.model), "fit": saved})

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        loss = "" if self.loss == "price" else f" by the loss {self.loss!r}"
        lines = [f"Fit of {self.model.label} to {len(self.residuals):,} quotes{loss}: MSE {self.mse:.6g}, {state}"]
        if "model_vol" in self.residuals.columns:
            inside = ""
            if (share := self.inside_spread) is not None:
                kind = compared_as(self.residuals)
                inside = f", {share:.0%} inside bid and ask" + (f" as {kind}" if kind else "")
            lines[0] += f"; RMSE {errors(self.residuals)['vol_points_rmse']:.3g} volatility points{inside}"
        listed, ranges = split(self.parameters)
        width = max([18, *(len(name) + 1 for name in listed["name"])])
        for name, value, stderr, status in listed.select("name", "value", "stderr", "status").rows():
            lines.append(
                f"  {name:<{width}}{value:>12.6g}  {'' if stderr is None else f'+/- {stderr:.2g}':<13}{status}"
            )
        lines += [f"  {name:<{width}}{text}" for name, text in ranges.items()]
        return "\n".join([*lines, *self.warnings])

    def _repr_html_(self) -> str:
        listed, ranges = split(self.parameters)
        remarks = [*(f"{name}: {text}" for name, text in ranges.items()), *self.warnings]
        return html_summary(repr(self).splitlines()[0], [listed], remarks)


def load_fit(path: PathLike) -> Fit:
    """Open a file written by `Fit.save`.

    Args:
        path: the file.

    Returns:
        The `Fit`, which serves as a fresh one does, also for `quote_risk` and `risk`.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> smile = pl.DataFrame({"years": 1.0, "strike": [90, 100, 110], "implied_vol": [0.21, 0.2, 0.19]})
        >>> quotes = js.read_quotes(smile, spot=100.0, curve=0.03, dividend=0.0)
        >>> js.calibrate("bs", quotes).save("fit.json")
        >>> print(js.load_fit("fit.json").model.sigma.round(4))
        0.1984
    """
    document = read_document(path, "model", "fit")
    try:
        saved = document["fit"]
        return Fit(
            model=document["model"],
            mse=float(saved["mse"]),
            loss=saved["loss"],
            correlations=from_json(saved["correlations"]),
            converged=saved["converged"],
            parameters=from_json(saved["parameters"]),
            residuals=from_json(saved["residuals"]),
            warnings=tuple(saved["warnings"]),
            source=saved["source"],
            date=saved["date"] and dt.date.fromisoformat(saved["date"]),
            dropped=dict(saved["dropped"]),
            notes=tuple(saved["notes"]),
            underlying=saved.get("underlying"),
            _settings=FitSettings.from_saved(saved["settings"]) if "settings" in saved else None,
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The fit in {path} is damaged ({error!r}). load_model still opens its model.") from None
