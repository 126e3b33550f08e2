"""Turns data frames into grids of text, so that they are read in the same way as files."""

from typing import Any

import polars as pl

from jaxsir.market.tables.grid import LINE, Grid, from_rows

_PIECE_ROWS = 100_000


def frame_grid(frame: Any) -> Grid:
    """Return a pandas or polars frame as if it had been saved as CSV: its names on line 1 and its rows below."""
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, pl.DataFrame):
        names = frame.columns
    elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
        named = any(name is not None and name not in frame.columns for name in frame.index.names)
        if named or (frame.index.dtype.kind != "i" and frame.index.names == [None]):
            frame = frame.reset_index(allow_duplicates=True)
        names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    else:
        raise TypeError(f"Cannot read a {type(frame).__name__}: pass a path, or a pandas or polars data frame.")

    def piece(i: int) -> pl.DataFrame:
        """Return piece i of the frame's rows as text, with line numbers. The first piece starts with the names."""
        start = i * _PIECE_ROWS
        if isinstance(frame, pl.DataFrame):
            columns = [_as_text(column) for column in frame.slice(start, _PIECE_ROWS)]
        else:
            columns = [_pandas_text(frame.iloc[start : start + _PIECE_ROWS, j]) for j in range(len(names))]
        body = pl.DataFrame({str(j): column for j, column in enumerate(columns)})
        body = body.select(pl.int_range(start + 2, pl.len() + start + 2, dtype=pl.Int64).alias(LINE), pl.all())
        return body if i else pl.concat([from_rows([1], [names]), body])

    return Grid(max(-(-len(frame) // _PIECE_ROWS), 1), piece)


def _as_text(column: pl.Series) -> pl.Series:
    """Return a polars column as text. A duration becomes a tenor in days."""
    if column.dtype == pl.Duration:
        return (column.dt.total_seconds() / 86400).cast(pl.String) + "d"
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary):
        return pl.Series([None if x is None else str(x) for x in column.to_list()], dtype=pl.String)
    return column.cast(pl.String)


def _pandas_text(column: Any) -> pl.Series:
    """Return a pandas column as a polars column of text, with null for missing values."""
    values = column.to_numpy()
    if values.dtype.kind == "m":
        return _as_text(pl.Series(values.astype("timedelta64[ms]")))
    if values.dtype.kind in "iuf":
        return pl.Series(values, nan_to_null=True).cast(pl.String)
    try:
        codes, distinct = column.factorize()
    except TypeError:  # cells that are lists or dictionaries
        codes, distinct = column.map(str, na_action="ignore").factorize()
    return pl.Series([*map(str, distinct), None], dtype=pl.String).gather(codes)
