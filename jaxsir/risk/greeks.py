"""`risk` gives the Greeks that a desk hedges with."""

from jaxsir.contracts.base import Contract
from jaxsir.core.meshes import off_the_mesh
from jaxsir.core.types import RealLike
from jaxsir.market.books.book import Book
from jaxsir.methods.base import Method
from jaxsir.methods.choice import check_types
from jaxsir.risk.books import book_risk
from jaxsir.risk.exotics import contract_risk
from jaxsir.risk.holdings import holdings_of, is_listed
from jaxsir.risk.markets import Market, fits_in
from jaxsir.risk.result import Risk


@off_the_mesh
def risk(
    market: Market,
    book: Book | Contract,
    quantity: RealLike = 1.0,
    method: Method | None = None,
    *,
    correlation: RealLike | None = None,
) -> Risk:
    """Return the value and the market Greeks of a book or a contract.

    Delta and gamma hold the implied volatility of every strike and expiry fixed (sticky strike), and vega moves those
    volatilities. Theta holds them too, with each date's zero rate and dividend yield. Rho moves the zero rates at a
    fixed spot and fixed yields.

    For a listed option these are Black's Greeks, with early exercise if it is American, at the option's own implied
    volatility under the fit. For any other contract they are the changes that moving the quotes and fitting again would
    give. Those come from implicit differentiation of the calibration, with their numerical errors.

    A position without a market, or an option that has expired, is left out with a warning.

    Args:
        market: a `Fit` to an option chain, or a dict of fits by underlying. A list of fits whose chains name their
            underlyings serves too.
        book: a `Book`, or any contract or batch of contracts on the market's stock.
        quantity: how many of each contract are held. It multiplies the quantities of a `Book`.
        method: the method that prices the contract, as for `price`, so a path-dependent one needs a `MonteCarlo`. For
            listed options it gives the European prices from which the implied volatilities come.
        correlation: for a contract on several assets, that of their `MultiAsset`. Its assets are the market's fits, in
            their order.

    Returns:
        A `Risk`, with tables by position, by underlying, by expiry and by tenor.

    Examples:
        >>> import polars as pl
        >>> import jaxsir as js
        >>> smile = pl.DataFrame({"years": 1.0, "strike": [90, 100, 110], "implied_vol": 0.2})
        >>> fit = js.calibrate("bs", js.read_quotes(smile, spot=100.0, curve=0.05, dividend=0.0))
        >>> book = js.read_book(pl.DataFrame({"strike": [100], "years": 1.0, "type": "call", "quantity": -20}))
        >>> print(js.risk(fit, book).totals.select(pl.col("value", "delta", "vega").round(1)).row(0))
        (-209.0, -12.7, -750.5)
    """
    if is_listed(book):
        if correlation is not None:
            raise ValueError(
                "correlation is for a contract on several assets, and listed options have none. Leave it out."
            )
        holdings = holdings_of(market, book, quantity, method)
        result = book_risk(holdings)
        holdings.warn()
        return result
    if not isinstance(book, Contract):
        raise TypeError(f"book is of type {type(book).__name__}: pass the result of read_book, or a contract.")
    check_types(book, method)
    if len(fits := fits_in(market)) > 1:
        if correlation is None:
            raise ValueError(
                "A contract names no underlying, so it takes one market. Pass the one fit, or for a contract on all of "
                "them pass their correlation=."
            )
        if len({name for name, _ in fits} - {None}) < len(fits):
            raise ValueError(
                'Each asset needs a name of its own. Pass a dict of fits, as in {"SPX": one, "NDX": other}.'
            )
    return contract_risk(fits, correlation, book, quantity, method)
