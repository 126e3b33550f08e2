import functools

import pytest

import jaxsir as js
from benchmarks import peer_rates as peer
from tests import support as s


@pytest.fixture(scope="module")
def their_curve():
    return peer.curve(functools.partial(js.discount, s.CURVE))
