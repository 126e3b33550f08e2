"""Data frames as grids of text, so that they take the same road as files."""

from typing import Any

import polars as pl

from jaxsir.market.grid import LINE, from_rows


def frame_grid(frame: Any) -> pl.DataFrame:
    """A frame's names as line 1 and its rows below, as if it had been saved as CSV."""
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if not hasattr(frame, "columns") and hasattr(frame, "calls") and hasattr(frame, "puts"):
        frame = _yfinance_chain(frame)
    if isinstance(frame, pl.DataFrame):
        names, columns = frame.columns, [_as_text(column) for column in frame]
    elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
        named = any(name is not None and name not in frame.columns for name in frame.index.names)
        if named or (frame.index.dtype.kind != "i" and frame.index.names == [None]):
            frame = frame.reset_index()
        names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
        columns = [_pandas_text(frame.iloc[:, i]) for i in range(len(names))]
    else:
        raise TypeError(f"Cannot read a {type(frame).__name__}: pass a path, or a pandas or polars data frame.")
    body = pl.DataFrame({str(i): column for i, column in enumerate(columns)})
    body = body.select(pl.int_range(2, pl.len() + 2, dtype=pl.Int64).alias(LINE), pl.all())
    return pl.concat([from_rows([1], [names]), body])


def _yfinance_chain(chain: Any) -> Any:
    """What `Ticker.option_chain` returns. The symbols give the type and the expiry."""
    import pandas as pd

    frame = pd.concat([chain.calls, chain.puts], ignore_index=True)
    about = getattr(chain, "underlying", None) or {}
    known = {"spot": about.get("regularMarketPrice"), "date": about.get("regularMarketTime")}
    return frame.assign(**{name: value for name, value in known.items() if value is not None})


def _as_text(column: pl.Series) -> pl.Series:
    if column.dtype == pl.Duration:
        return (column.dt.total_seconds() / 86400).cast(pl.String) + "d"
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary):
        return pl.Series([None if x is None else str(x) for x in column.to_list()], dtype=pl.String)
    return column.cast(pl.String)


def _pandas_text(column: Any) -> pl.Series:
    if column.dtype.kind == "m":
        return _as_text(pl.Series(column.to_numpy().astype("timedelta64[ms]")))
    return pl.Series([None if gap else str(x) for x, gap in zip(column, column.isna(), strict=True)], dtype=pl.String)
