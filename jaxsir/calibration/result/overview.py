"""The table of a fit's parameters as people read it, with each long vector as one range."""

import polars as pl

_NODE = r"\[[\d,]+\]$"
_LONGEST = 4  # A vector with more nodes is shown as a range.


def split(parameters: pl.DataFrame) -> tuple[pl.DataFrame, dict[str, str]]:
    """Return the rows of `Fit.parameters` to list, and the range of each long vector as text, by its name."""
    table = parameters.with_columns(vector=pl.col("name").str.replace(_NODE, ""))
    long = pl.len().over("vector") > _LONGEST
    ranges = {
        str(name): f"{min(rows['value']):.3g} to {max(rows['value']):.3g} ({len(rows)} values)"
        for (name,), rows in table.filter(long).group_by("vector", maintain_order=True)
    }
    return table.filter(~long).drop("vector"), ranges


def without_nodes(table: pl.DataFrame) -> pl.DataFrame:
    """Return the table without the columns, and the rows by `name`, that belong to the nodes of a vector."""
    table = table.select(pl.exclude(f"^.*{_NODE}"))
    return table.filter(~pl.col("name").str.contains(_NODE)) if "name" in table.columns else table
