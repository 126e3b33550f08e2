"""`price_batch`: many models by many contracts, in chunks, on all devices."""

import functools
import itertools
import math
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxsir.compiled.programs import program
from jaxsir.compiled.threads import side_by_side, thread_count
from jaxsir.contracts.base import Contract
from jaxsir.contracts.paths import UserContract
from jaxsir.core.caller import warn_caller
from jaxsir.core.fields import map_fields
from jaxsir.core.meshes import off_the_mesh
from jaxsir.core.progress import progress
from jaxsir.core.types import NumpyOrJaxArray, RealLike, Tree
from jaxsir.methods.base import CheckedResult, Method
from jaxsir.methods.choice import choose
from jaxsir.models import as_model
from jaxsir.models.base import Model
from jaxsir.pricing.prices import checked_price, warn_of_unreliable

_BYTES_PER_PRICE = 256  # the working memory; the loops inside the methods need a fixed amount besides
_SMALL_CHUNK = 2**12  # this many prices are not worth a second thread


@off_the_mesh
def price_batch(
    models: Model | RealLike, contracts: Contract, method: Method | None = None, *, memory: float = 2**28
) -> np.ndarray:
    """Price every contract under every model, in bounded memory.

    The work is done in chunks of one shape, shared out among the cores or all of JAX's devices. After
    `jax.distributed.initialize` those are the devices of every host: each process then makes the same call, and gets
    the whole result.

    Args:
        models: one model whose fields hold the batch.
        contracts: one contract whose fields hold the batch.
        method: how to price. The default is the fastest deterministic method that converges.
        memory: roughly the most bytes to use at once, beyond the result.

    Returns:
        A NumPy array of shape models.shape + contracts.shape.

    Examples:
        >>> import jaxsir as js
        >>> models = js.BlackScholes(spot=100.0, sigma=[0.1, 0.2, 0.3], rates=0.03)
        >>> js.price_batch(models, js.European(strike=[90.0, 110.0], expiry=1.0)).shape
        (3, 2)
    """
    models = as_model(models)
    method = choose(models, contracts, method)
    if isinstance(contracts, UserContract):
        raise ValueError(
            f"A {type(contracts).__name__} is a single contract. Price it with `price`, which takes a batch of models."
        )
    contracts = contracts.as_read_now(models)
    if not memory >= 2**16:
        raise ValueError(f"memory is {memory!r}: it is in bytes, and must be at least 65,536.")
    rows, columns, devices = math.prod(models.shape), math.prod(contracts.shape), jax.device_count()
    prices = np.empty((rows, columns), jax.numpy.result_type(float))

    # Devices share out the models if there are enough, so that each model's expiries are still worked out once.
    by_model = rows >= devices
    threads = thread_count() if devices == 1 and jax.default_backend() == "cpu" else 1
    periods = getattr(contracts, "max_periods", None) or 1
    budget = max(int(memory) // (_BYTES_PER_PRICE * periods * threads), devices)  # prices in one chunk
    most_columns = budget // devices if by_model else budget // max(rows, 1)
    width = _even_part(columns, most_columns, 1 if by_model else devices)
    height = _even_part(rows, budget // width, devices if by_model else 1)
    if threads > 1 and height * width > _SMALL_CHUNK:
        height = math.ceil(rows / (threads * math.ceil(rows / height / threads)))
    mesh = Mesh(np.array(jax.devices()), ("devices",))
    corners = list(itertools.product(range(0, rows, height), range(0, columns, width)))

    def chunk_at(top: int, left: int) -> tuple[Model, Contract]:
        """Return the models from row `top` and the contracts from column `left`, placed on the devices."""
        if by_model and width == columns and contracts.shape:  # keep the axes, which show what contracts share
            column = (height, *[1] * len(contracts.shape))
            return _chunk(models, top, column, mesh, True), _placed(jax.tree.map(np.asarray, contracts), mesh)
        return _chunk(models, top, (height, 1), mesh, by_model), _chunk(contracts, left, (1, width), mesh, not by_model)

    def fill(corner: tuple[int, int]) -> int:
        """Price one chunk, and count its unreliable prices."""
        top, left = corner
        checked = _price_chunk(*chunk_at(top, left), _placed(method, mesh), mesh, by_model)
        block, unreliable = jax.tree.map(lambda x: np.asarray(x.addressable_data(0)).reshape(len(x), -1), checked)
        kept = prices[top : top + height, left : left + width]
        kept[:] = block[: rows - top, : columns - left]
        advance()
        if unreliable is None:
            return 0
        return int(np.broadcast_to(unreliable[: rows - top, : columns - left], kept.shape).sum())

    with progress("Pricing", len(corners)) as advance:
        unreliable_count = sum(side_by_side(fill, corners) if threads > 1 else map(fill, corners))
    if unreliable_count:
        warn_of_unreliable(unreliable_count, prices.size, method)
    if bad := sum(int((~np.isfinite(prices[top : top + height])).sum()) for top in range(0, rows, height)):
        warn_caller(f"{bad} of {prices.size} prices are not finite. {method.remedy}", RuntimeWarning)
    return prices.reshape(models.shape + contracts.shape)


def _even_part(count: int, most: int, multiple: int) -> int:
    """Return a chunk length near `most`, divisible by `multiple`, that covers `count` with little to spare."""
    parts = max(math.ceil(count / max(most, 1)), 1)
    return multiple * max(math.ceil(count / parts / multiple), 1)


def _chunk(tree: Any, first: int, shape: tuple[int, ...], mesh: Mesh, shared_out: bool) -> Any:
    """Return the members of a batch of models or contracts from the flat index `first` on, in `shape` and on the mesh.

    The last member is repeated to fill the shape. A field that all members share stays single. With `shared_out` the
    members are split among the devices, and otherwise each device gets all of them.
    """
    whole = tree.shape
    index = np.unravel_index(np.minimum(first + np.arange(max(shape)), math.prod(whole) - 1), whole) if whole else ()

    def cut(field: NumpyOrJaxArray, node_axes: int) -> NumpyOrJaxArray:
        field = np.asarray(field)
        nodes = field.shape[field.ndim - node_axes :]
        if field.size == math.prod(nodes):
            return _placed(field.reshape(nodes), mesh)
        part = np.broadcast_to(field, whole + nodes)[index].reshape(shape + nodes)
        return _placed(part, mesh, _spec(shape[0] > 1) if shared_out and max(shape) > 1 else PartitionSpec())

    return map_fields(cut, tree)


def _spec(by_model: bool) -> PartitionSpec:
    """Return the partition that splits a table of prices among the devices by models (rows) or by contracts."""
    return PartitionSpec("devices") if by_model else PartitionSpec(None, "devices")


def _placed(tree: Tree, mesh: Mesh, spec: PartitionSpec | None = None) -> Tree:
    """Return a tree of host arrays on the mesh's devices, split by `spec` or else copied to each."""
    sharding = NamedSharding(mesh, spec or PartitionSpec())
    return jax.tree.map(lambda x: jax.make_array_from_callback(x.shape, sharding, lambda index: x[index]), tree)


def _price_chunk(models: Model, contracts: Contract, method: Method, mesh: Mesh, by_model: bool) -> CheckedResult:
    """Return the table of prices, with its flags, of models and contracts that are already placed on the mesh."""
    specs = tuple(x.sharding.spec for x in jax.tree.leaves((models, contracts, method)))
    return _on_all_devices(specs, mesh, by_model, (models, contracts, method))


@functools.partial(program, fixed=3)
def _on_all_devices(
    specs: tuple[PartitionSpec, ...], mesh: Mesh, by_model: bool, arguments: tuple[Model, Contract, Method]
) -> CheckedResult:
    """Price each device's share with no exchange, and return the gathered table of prices with its flags."""

    def share(*arguments: PyTree) -> CheckedResult:
        return jax.tree.map(jax.numpy.atleast_2d, checked_price(*arguments))

    in_specs = jax.tree.unflatten(jax.tree.structure(arguments), specs)
    shares = jax.shard_map(share, mesh=mesh, check_vma=False, in_specs=in_specs, out_specs=_spec(by_model))(*arguments)
    return jax.lax.with_sharding_constraint(shares, NamedSharding(mesh, PartitionSpec()))
