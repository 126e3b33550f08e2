"""The command to try after a fit that leaves most quotes outside the spread."""

import shlex
from collections.abc import Mapping
from typing import Any

import typer

from jaxsir.calibration.result.advice import richest_model, supports_clock
from jaxsir.calibration.result.fit import Fit
from jaxsir.core.names import PARAMETRIC

# These options are not repeated in the advice: they belong to one model, or would replace its files.
_NOT_CARRIED = ("model", "clock", "loss", "fix", "correlated", "anchor", "anneal", "starts", "out", "report")


def next_command(context: typer.Context, name: str, fit: Fit) -> str | None:
    """Return advice with two commands to try after the fit of the model `name`, or None if it needs none.

    One fits a surface and the other a parametric model. Both read and select the quotes as the last command did.
    """
    if fit.inside_spread is None or fit.inside_spread >= 0.5 or fit.model.has_many_nodes:
        return None
    given, expiries = context.params, fit.residuals["expiry"].to_numpy()
    names = list(PARAMETRIC)
    current = name.partition("+")[0].strip().lower().replace("_", "-")
    better = max(richest_model(expiries) or names[0], current if current in names else names[0], key=names.index)
    held_to_calendar = given["rates"] is not None and fit.model.rates.dynamics.follows_variance
    changes: dict[str, Any] = {"model": [better], "clock": supports_clock(better, expiries) and not held_to_calendar}
    unhindered = not given["fix"] and given["loss"] in (None, "smile") and given["anchor"] and given["starts"] != 1
    if better == current and given["clock"] >= changes["clock"] and unhindered:
        changes["band"] = float(f"{given['band'] / 2:.2g}")  # no richer model is left, so ask less of this one
    carried = {key: value for key, value in given.items() if key not in _NOT_CARRIED}
    for_surface = {"model": ["local-vol"], "rates": None, "refine_exercise": None}
    surface, richer = (
        shlex.join(["jaxsir", "calibrate", *_arguments(context, carried | each)]) for each in (for_surface, changes)
    )
    return (
        f"Only {fit.inside_spread:.0%} of the prices are inside bid and ask.\n"
        f"Try next, to reprice the chain: {surface}\n"
        f"Or keep to a parametric model. Try next: {richer}"
    )


def _arguments(context: typer.Context, settings: Mapping[str, object]) -> list[str]:
    """Return the command-line arguments that give the command these settings, leaving out defaults."""
    words = []
    for option in context.command.params:
        value = settings.get(option.name or "")
        if value is None or value == option.default:
            continue
        if option.param_type_name == "argument":
            words.append(str(value))
        elif isinstance(value, bool):
            words.append((option.opts if value else option.secondary_opts)[0])
        else:
            for one in value if isinstance(value, list | tuple) else [value]:
                words += [option.opts[0], str(one)]
    return words
