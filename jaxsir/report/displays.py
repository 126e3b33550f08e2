"""What a notebook shows for `Quotes`, a `Fit` and a `Risk`."""

from html import escape

from jaxsir.calibration.fit import Fit
from jaxsir.calibration.overview import split
from jaxsir.market.chains.quotes import Quotes
from jaxsir.market.tables.log import describe
from jaxsir.report.html import html_list, html_table
from jaxsir.risk.layout import totals_table
from jaxsir.risk.result import Risk


def display(result: Quotes | Fit | Risk) -> str:
    if isinstance(result, Risk):
        totals = html_table(totals_table(result.totals))
        return f"<p>{escape(repr(result).splitlines()[0])}</p>{totals}{html_list(result.warnings)}"
    if isinstance(result, Quotes):
        dropped = [f"Dropped: {describe(result.dropped)}."] if result.dropped else []
        notes = html_list([*result.warnings, *result.notes, *dropped])
        return f"<p>{escape(repr(result)[1:-1])}</p>{notes}{html_table(result.table.head(10))}"
    listed, ranges = split(result.parameters)
    lines = [*(f"{name}: {text}" for name, text in ranges.items()), *result.warnings]
    return f"<p>{escape(repr(result).splitlines()[0])}</p>{html_table(listed)}{html_list(lines)}"
