"""Build the tables of vega by expiry and of rho by tenor."""

import datetime as dt

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxsir.calibration.sensitivity.moves import BUCKETS, TENORS, bucket_of
from jaxsir.market.tables.dates import DAYS_PER_YEAR


def vega_buckets(
    expiry: Float[np.ndarray, " options"], vega: Float[np.ndarray, " options"]
) -> Float[np.ndarray, " buckets"]:
    """Return the sum of the vegas in each bucket."""
    return np.bincount(bucket_of(expiry), vega, len(TENORS)).astype(float)


def rho_buckets(
    expiry: Float[np.ndarray, " options"], rho: Float[np.ndarray, " options"]
) -> Float[np.ndarray, " buckets"]:
    """Return the rho at each tenor. An option's rho is shared between the tenors on both sides of its expiry."""
    return np.array([rho @ np.interp(expiry, TENORS, one) for one in np.eye(len(TENORS))])


def bucket_table(
    greek: str,
    underlyings: list[str | None],
    values: Float[np.ndarray, "underlyings buckets"],
    date: dt.date | None,
    errors: Float[np.ndarray, "underlyings buckets"] | None = None,
) -> pl.DataFrame:
    """Return the table of "vega" or "rho". It ends with the last bucket in which any underlying has a figure."""
    count = 1 + np.flatnonzero(values.any(0)).max(initial=0)
    table = pl.DataFrame({"bucket" if greek == "vega" else "tenor": list(BUCKETS), "years": TENORS})
    if greek == "vega":
        ends = [date and date + dt.timedelta(days=int(years * DAYS_PER_YEAR)) for years in TENORS[:-1]]
        table = table.with_columns(until=pl.Series([*ends, None], dtype=pl.Date))
    names = pl.DataFrame({"underlying": underlyings}, schema={"underlying": pl.String})
    table = pl.concat([table.head(count)] * len(underlyings))
    table = names[np.arange(len(names)).repeat(count)].hstack(table)
    figures = {greek: values} if errors is None else {greek: values, "error": errors}
    return table.with_columns(**{name: x[:, :count].ravel() for name, x in figures.items()})
