"""The errors of a fit, in the units of its market."""

import numpy as np
import polars as pl

# Each key is a column of the residuals that marks a kind of fit. Each error that is shown for that kind has a name,
# the model's column, the market's column and a scale.
_MEASURES: dict[str, list[tuple[str, str, str, float]]] = {
    "model_vol": [("price", "model_price", "price", 1), ("vol_points", "model_vol", "implied_vol", 100)],
    "model_normal_vol": [
        ("price_bp", "model_price", "price", 1e4),
        ("normal_vol_bp", "model_normal_vol", "normal_vol", 1e4),
    ],
    "model_zero_rate": [("zero_rate_bp", "model_zero_rate", "zero_rate", 1e4)],
}


def errors(residuals: pl.DataFrame) -> dict[str, float]:
    """Return the mean squared price error, and the root mean square and the largest of each error that applies."""
    found = {"mse": float(np.mean((residuals["model_price"] - residuals["price"]).to_numpy() ** 2))}
    measures = next(each for column, each in _MEASURES.items() if column in residuals.columns)
    for name, model, market, scale in measures:
        error = scale * (residuals[model] - residuals[market]).to_numpy()
        error = error[np.isfinite(error)] if np.isfinite(error).any() else error  # The fit warns of the others.
        found |= {f"{name}_rmse": float(np.sqrt(np.mean(error**2))), f"{name}_max": float(np.abs(error).max())}
    return found


def label_of(key: str) -> str:
    """Return the label to show for a key of `errors`, such as "vol points RMSE" for "vol_points_rmse"."""
    label = key.replace("_rmse", " RMSE").replace("_max", ", largest error").replace("_bp", " (bp)").replace("_", " ")
    return "price MSE" if key == "mse" else label


def is_inside(residuals: pl.DataFrame) -> pl.Expr:
    """Return whether each price is between bid and ask. American prices are compared with what was quoted."""
    if "american_price" in residuals.columns:
        return pl.col("american_price").is_between(pl.coalesce("quoted_bid", "bid"), pl.coalesce("quoted_ask", "ask"))
    return pl.col("model_price").is_between("bid", "ask")


def compared_as(residuals: pl.DataFrame) -> str | None:
    """Return what `is_inside` compares for an American chain, in a few words. It is None for any other quotes."""
    if "american_price" in residuals.columns:
        return "American prices"
    has_premiums = "early_exercise" in residuals.columns and (residuals["early_exercise"] > 0).any()
    return "European equivalents" if has_premiums else None
