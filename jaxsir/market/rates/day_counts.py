"""Finds the day count of a swap's fixed leg, from the rate index or the convention that a file names."""

import re

from jaxsir.market.tables.log import ReadingLog
from jaxsir.market.tables.names import whole_word

_OVERNIGHT = {
    360: r"sofr|usosfr|[e€]\W?str|ester|eonia|fed\W?funds?|effr|saron|swestr|destr",
    365: r"sonia|tonar?|corra|aonia|nziona|sora|honia|nowa|thor|polonia|zaronia",
}
"""The fixed leg of an overnight index swap accrues as its index does."""
_CURRENCY = "(?:usd|eur|gbp|jpy|chf|cad|aud)?"
OVERNIGHT_INDEX = rf"{_CURRENCY}(?:{'|'.join(_OVERNIGHT.values())})"
# 30/360 and actual/actual both accrue 1 in a year, as 365 does.
_STATED = {
    360: r"(?<!float )(?<!floating )a(ct|ctual)?\W?360",
    365: r"a(ct|ctual)?\W?365f?|30[eu]?/360|act(ual)?/act(ual)?",
}
_TERM_INDEX = whole_word(r"[a-z]*ibor|bbsw|cdor")
_PRODUCT = (
    r"(?:ois|irs|swap(?:tion)?s?|(?:cap|floor)(?:let)?s?|par|rates?|curves?"
    r"|index|ticker|curncy|atm|normal|black|vol[a-z]*)"
)
_OWN_INDEX = (
    rf"{_PRODUCT}( on)?[\W_]*{_CURRENCY}[\W_]*{OVERNIGHT_INDEX}(?![a-z])"
    rf"|{OVERNIGHT_INDEX}[\W\d_]*{_PRODUCT}(?![a-z])"
    rf"|^(?:.*\t)?\W*{_CURRENCY}[\W_]*{OVERNIGHT_INDEX}(?![\W_]*[a-z]{{2}})"
)
"""An index that names the quotes stands beside a word for them, or alone in its line or after a column's name."""
_OTHER_ROLE = rf"discount(ing|ed)|discount.*{OVERNIGHT_INDEX}|csa|collateral|spread"


def named_basis(text: str, log: ReadingLog) -> int | None:
    """Return the days of a year's accrual, 360 or 365, or None if the text names no convention or several.

    A stated day count takes precedence over an index. Swaps on a term rate such as Euribor have legs with different day
    counts, so beside such a name an actual/360 or an overnight index may not be the fixed leg's. An index that only
    discounts the swaps, or is merely mentioned, is ignored.

    Args:
        text: a line for each title, header or label.
    """
    is_own = any(re.search(_OWN_INDEX, line) and not re.search(_OTHER_ROLE, line) for line in text.lower().split("\n"))
    indices = {basis: rf"{_CURRENCY}({names})(ois)?" for basis, names in _OVERNIGHT.items()}
    for patterns in [_STATED, indices] if is_own else [_STATED]:
        found = {basis: match[2] for basis, words in patterns.items() if (match := re.search(whole_word(words), text))}
        if len(found) > 1 or (found and re.search(_TERM_INDEX, text) and (patterns is indices or 360 in found)):
            return None
        for basis, name in found.items():
            log.note(f"It names {name!r}, so rates accrue on a year of {basis} days. If not, pass --basis (basis=).")
            return basis
    return None
