"""The result of a study gives the four tables of He and Lin (2024), for any models."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import polars as pl

from jaxsir.calibration.result.json_frames import from_json, to_json
from jaxsir.core.files import PathLike
from jaxsir.models.storage import read_document, write_document
from jaxsir.study.significance import CAVEATS, DEPENDENT, PLAIN, p_value


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Study:
    """What `study` found. The four tables are means over the dates on which every model was fitted.

    Attributes:
        protocol: the name of the protocol.
        models: the models' names, in order.
        daily: one row per date and model, with its errors and its parameters.
        failures: the dates or fits that were left out, and why.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> days = pl.DataFrame({"date": ["2024-03-05", "2024-03-06"], "spot": 100.0, "implied_vol": [0.2, 0.21]})
        >>> panel = days.join(pl.DataFrame({"days": 90, "strike": [90, 95, 100, 105, 110]}), how="cross")
        >>> result = js.study(panel, ["bs"], curve=0.03, dividend=0.0)
        >>> print(list(result.tables()), result.failures)
        ['parameters', 'errors', 't_tests', 'by_moneyness'] ()
    """

    protocol: str
    models: tuple[str, ...]
    daily: pl.DataFrame
    failures: tuple[str, ...]

    @property
    def parameters(self) -> pl.DataFrame:
        """The mean of each fitted parameter over the days, with a row for each model."""
        return self._means(pl.exclude("date", "converged", "^quotes_.*$", "^mse_.*$", "^vol_points_.*$").mean())

    @property
    def errors(self) -> pl.DataFrame:
        """The mean of the daily mean squared errors, in and out of sample, and of the RMSE in volatility points."""
        return self._means(
            pl.len().cast(pl.Int64).alias("days"),
            pl.col("converged").sum().cast(pl.Int64),
            pl.col("mse_in", "mse_out").mean(),
            pl.col("^vol_points_.*$").mean(),
        )

    @property
    def by_moneyness(self) -> pl.DataFrame:
        """Out-of-sample errors where spot/strike is below 0.97 (otm), up to 1.03 (atm) and above (itm)."""
        return self._means(pl.col("^mse_out_.*$").mean())

    @property
    def t_tests(self) -> pl.DataFrame:
        """Paired two-sided tests on the daily errors. A negative difference favours `model` over `against`.

        The columns that end in vol_out test the errors in volatility out of sample, at which most of the smile models
        aim. `test` is "Diebold-Mariano", which allows for dependent days. Under the he-lin protocol it is the paper's
        "paired t", which takes the days as independent, and so gives p-values that are too small if they are not.
        """
        common, rows = self._common().sort("date"), []
        test = PLAIN if self.protocol == "he-lin" else DEPENDENT
        suffixes = {"mse_in": "in", "mse_out": "out", "vol_points_out": "vol_out"}
        tested = {column: suffix for column, suffix in suffixes.items() if column in common.columns}
        for one, other in itertools.combinations(self.models, 2):
            row: list[Any] = [other, one]
            for column in tested:
                gaps = (common.filter(model=other)[column] - common.filter(model=one)[column]).to_numpy()
                row += [float(gaps.mean()) if len(gaps) else None, p_value(gaps, test)]
            rows.append([*row, test])
        figures = [f"{figure}_{suffix}" for suffix in tested.values() for figure in ("difference", "p")]
        schema = {"model": pl.String, "against": pl.String, **dict.fromkeys(figures, pl.Float64), "test": pl.String}
        return pl.DataFrame(rows, schema=schema, orient="row")

    def tables(self) -> dict[str, pl.DataFrame]:
        """Return the four tables by name: parameters, errors, t_tests and by_moneyness."""
        return {name: getattr(self, name) for name in ("parameters", "errors", "t_tests", "by_moneyness")}

    def save(self, path: PathLike) -> None:
        """Write everything as JSON, whole or not at all. `load_study` opens it."""
        fields = {field.name: to_json(getattr(self, field.name)) for field in dataclasses.fields(self)}
        write_document(path, {"study": fields})

    def _common(self) -> pl.DataFrame:
        """Return the rows of `daily` on the dates on which every model was fitted."""
        return self.daily.filter(pl.len().over("date") == len(self.models))

    def _means(self, *columns: pl.Expr) -> pl.DataFrame:
        """Return the aggregates `columns` for each model, over the dates on which every model was fitted."""
        return self._common().group_by("model", maintain_order=True).agg(*columns)

    def __repr__(self) -> str:
        with pl.Config(
            tbl_rows=-1,
            tbl_cols=-1,
            tbl_width_chars=200,
            tbl_hide_dataframe_shape=True,
            tbl_hide_column_data_types=True,
        ):
            tables = self.tables()
            caveats = [CAVEATS[test] for test in tables["t_tests"]["test"].unique()]
            return "\n".join([*(f"{name}\n{table}" for name, table in tables.items()), *caveats, *self.failures])


def collect(records: list[dict[str, Any]], models: Sequence[str], protocol: str, failures: Sequence[str]) -> Study:
    """Return the `Study` of some records of `fit_and_test`, which may come in any order."""
    records = sorted(records, key=lambda record: (record["date"], models.index(record["model"])))
    rows = [
        {name: x for name, x in record.items() if name != "parameters"} | record["parameters"] for record in records
    ]
    daily = pl.DataFrame(rows, infer_schema_length=None)
    daily = daily.with_columns(pl.col("date").str.to_date(), pl.col("^mse_.*$").cast(pl.Float64))
    return Study(protocol=protocol, models=tuple(models), daily=daily, failures=tuple(failures))


def load_study(path: PathLike) -> Study:
    """Open a file written by `Study.save`.

    Args:
        path: the file.

    Returns:
        The `Study`.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> days = pl.DataFrame({"date": ["2024-03-05", "2024-03-06"], "spot": 100.0, "implied_vol": [0.2, 0.21]})
        >>> panel = days.join(pl.DataFrame({"days": 90, "strike": [90, 95, 100, 105, 110]}), how="cross")
        >>> result = js.study(panel, ["bs"], curve=0.03, dividend=0.0)
        >>> result.save("study.json")
        >>> js.load_study("study.json").models
        ('bs',)
    """
    saved = read_document(path, "study")["study"]
    try:
        return Study(
            protocol=saved["protocol"],
            models=tuple(saved["models"]),
            daily=from_json(saved["daily"]),
            failures=tuple(saved["failures"]),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The study in {path} is damaged ({error!r}). Run it again.") from None
