"""The user's own code is found among a program's arguments, so that no program outlives the values that it read."""

import contextlib
import contextvars
import functools
from collections.abc import Hashable, Iterator

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxsir.compiled.traced import fingerprint
from jaxsir.core.fields import Checked, map_fields

_already_read: contextvars.ContextVar[dict[Hashable, Hashable] | None] = contextvars.ContextVar(
    "formulas", default=None
)


def formulas_in(arguments: PyTree, structure: PyTreeDef) -> Hashable:
    """Return what the formulas of the user's classes in a pytree compute now. It is None if there are no such classes.

    Args:
        structure: the pytree's structure, by which a call with only built-in classes is recognised at once.
    """
    if not _holds_user_code(structure):
        return None
    return tuple(map(_formula_fingerprint, _user_objects(arguments)))


@contextlib.contextmanager
def formulas_read_once() -> Iterator[None]:
    """Trace each formula only once inside this block, as suits a search that calls its programs hundreds of times."""
    token = _already_read.set({})
    try:
        yield
    finally:
        _already_read.reset(token)


def _is_user_code(kind: type) -> bool:
    """Return whether a pytree node of this type is a `Partial`, or a model or contract class of the user's."""
    return kind is jax.tree_util.Partial or (issubclass(kind, Checked) and not kind.__module__.startswith("jaxsir."))


@functools.lru_cache(maxsize=256)
def _holds_user_code(structure: PyTreeDef) -> bool:
    """Return whether any node of a pytree structure is the user's code."""

    def search(node: PyTreeDef) -> bool:
        data = node.node_data()
        return data is not None and (_is_user_code(data[0]) or any(map(search, node.children())))

    return search(structure)


def _user_objects(tree: PyTree) -> Iterator[object]:
    """Yield every object of the user's below the root of the tree, including those inside each other."""
    for node in jax.tree.leaves(tree, is_leaf=lambda x: x is not tree and _is_user_code(type(x))):
        if node is not tree and _is_user_code(type(node)):
            yield node
            yield from _user_objects(node)


def _formula_fingerprint(owner: object) -> Hashable:
    """Return a value that changes whenever the formulas of a user's object do, or any number that they read."""
    if not isinstance(owner, Checked):
        return object()  # nothing is known of a function that has not been traced, so its program is never used again

    def single(field: ArrayLike, node_axes: int) -> jax.ShapeDtypeStruct:
        """Return the shape and dtype of a field without its batch axes."""
        return jax.ShapeDtypeStruct(jnp.shape(field)[jnp.ndim(field) - node_axes :], jnp.result_type(field))

    example = map_fields(single, owner)
    known, key = _already_read.get(), (jax.tree.structure(example), *jax.tree.leaves(example))
    if known is not None and key in known:
        return known[key]
    with jax.numpy_rank_promotion("allow"):
        found = fingerprint(type(owner).user_formulas, example, jax.ShapeDtypeStruct((), jnp.result_type(float)))
    if known is not None:
        known[key] = found
    return found
