"""Models as JSON files. docs/files.md describes the format."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsir.core.checks import is_traced
from jaxsir.core.files import JsonValue, PathLike, read_bytes, write_whole
from jaxsir.models import as_model
from jaxsir.models.base import Model
from jaxsir.models.component import Component
from jaxsir.models.registry import builtin_classes, user_class

FORMAT_VERSION = 1
_MOST_DEPTH = 100

# These keys name a saved object's class. Only a user's class has the second, so no built-in namesake replaces it.
_TYPE, _MODULE = "type", "defined in"


def save_model(model: Model, path: PathLike) -> None:
    """Write `model` as JSON, to full precision. The file is written whole or not at all.

    Args:
        model: an equity or a rate model, or a batch of them.
        path: the file. One that exists is replaced.

    Examples:
        >>> import jaxsir as js
        >>> js.save_model(js.FlatRate(rate=0.03), "model.json")
        >>> js.load_model("model.json")
        FlatRate(rate=0.03)
    """
    write_document(path, {"model": encode(as_model(model))})


def load_model(path: PathLike) -> Model:
    """Open a file written by `save_model` or `Fit.save`. A model of your own loads once its class is defined.

    Args:
        path: the file.

    Returns:
        The model in it.

    Examples:
        >>> import jaxsir as js
        >>> js.save_model(js.Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01), "rates.json")
        >>> js.load_model("rates.json")
        Vasicek(r0=0.03, kappa=0.5, theta=0.04, eta=0.01)
    """
    return read_document(path, "model")["model"]


def write_document(path: PathLike, sections: Mapping[str, JsonValue]) -> None:
    """Write the sections as one JSON file, after the format's name and version."""
    document = {"format": "jaxsir", "version": FORMAT_VERSION, **sections}
    write_whole(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def read_document(path: PathLike, *needed: str) -> dict[str, Any]:
    """Return the sections of a saved file by name, with the section "model" decoded into a model.

    This raises an error if the file is not a valid one of this format version, or lacks a `needed` section.
    """
    remedy = "Use a file written by save_model, a .save method or --out."
    try:
        document = json.loads(read_bytes(path))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON ({error}). {remedy}") from None
    if _is_deeper(document, _MOST_DEPTH):
        raise ValueError(f"{path} is nested over {_MOST_DEPTH} deep, which no saved file is. {remedy}")
    if not isinstance(document, dict) or document.get("format") != "jaxsir":
        raise ValueError(f"{path} was not saved by jaxsir. {remedy}")
    if not isinstance(document.get("version"), int):
        raise ValueError(f"{path} has no format version, which is a whole number. {remedy}")
    if document["version"] != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {document['version']}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade jaxsir."
        )
    if missing := [name for name in needed if name not in document]:
        raise ValueError(
            f"{path} holds no {missing[0]}. Use the one of load_model, load_fit and load_study that suits it."
        )
    if "model" not in document:
        return document
    try:
        return {**document, "model": as_model(decode(document["model"]))}
    except (TypeError, ValueError) as error:
        raise ValueError(f"The model in {path} is not valid. {error}") from None


def _is_deeper(node: object, depth: int) -> bool:
    """Return whether parsed JSON holds any value inside `depth` or more levels of lists and dictionaries."""
    nodes = [node]
    for _ in range(depth):
        containers = [x.values() if isinstance(x, dict) else x for x in nodes if isinstance(x, dict | list)]
        nodes = [child for container in containers for child in container]
    return bool(nodes)


def encode(value: object) -> JsonValue:
    """Return a model, a part or a field's value as the dictionaries, lists and numbers that JSON can hold."""
    if isinstance(value, tuple):
        return [encode(part) for part in value]
    if not isinstance(value, Component):
        if is_traced(value):
            raise ValueError("A traced model has no values to save. Save it outside jit, grad and vmap.")
        return None if value is None else np.asarray(value).tolist()
    kind = type(value)
    if kind.is_builtin() and builtin_classes().get(kind.__name__) is not kind:
        raise ValueError(f"Cannot save a {kind.__name__}, which is internal. Save the model that it came from.")
    fields = {name: encode(x) for name, x in value.items()}
    for name in (field.name for field in dataclasses.fields(value) if field.metadata.get("static")):
        fields[name] = getattr(value, name)
        if not isinstance(fields[name], str | int | float | None):
            raise ValueError(f"Cannot save {kind.__name__}.{name}: a static field must be text, a number or None.")
    if _TYPE in fields:
        raise ValueError(f"Cannot save {kind.__name__}.{_TYPE}: files keep that name for the class. Rename the field.")
    return {_TYPE: kind.__name__, **({} if kind.is_builtin() else {_MODULE: kind.__module__}), **fields}


def decode(value: object) -> Any:
    """Return the model or the field that `encode` wrote."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [decode(part) for part in value]
    if not isinstance(value, dict):
        return value
    fields = dict(value)
    name, module = str(fields.pop(_TYPE, None)), fields.pop(_MODULE, None)
    kind = builtin_classes().get(name) if module is None else user_class(name, str(module))
    if kind is None and module is None:
        raise ValueError(f"Its type is {name!r}: it must be one of {', '.join(builtin_classes())}.")
    if kind is None:
        raise ValueError(
            f"It needs the class {name}, which was defined in {module}. A file never imports anything, so define or "
            "import that class before loading it."
        )
    return kind(**{field: decode(x) for field, x in fields.items()})
