import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsir.numerics.tiles import map_tiles


@pytest.mark.parametrize("shuffle", [False, True])
def test_one_tile_per_label_until_it_is_full(shuffle):
    labels = np.repeat([0.1, 0.5, 2.0, 3.0, 7.0], [3, 8, 1, 19, 8])
    labels = np.random.default_rng(0).permutation(labels) if shuffle else labels

    @jax.jit
    def run(labels):
        return map_tiles(lambda e: (e, jnp.broadcast_to(e[:, :1], e.shape)), [labels], size=8, batch=2)

    own, leader = map(np.asarray, run(labels))
    assert_array_equal(own, np.arange(len(labels)))
    assert_array_equal(labels[leader], labels)
    assert len(set(leader)) == 1 + 1 + 1 + 3 + 1
