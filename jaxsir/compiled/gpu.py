"""This module warns if the user has installed support for a GPU that is not being used."""

import contextlib
import functools
import importlib.metadata
import os

import jax
import jaxlib

from jaxsir.core.caller import warn_caller

_CUDA_VERSIONS = (12, 13)


@functools.cache
def warn_of_unusable_gpu() -> None:
    """Warn, once in a process, if JAX's plugin for NVIDIA GPUs is installed but cannot be used.

    JAX then falls back on the CPU, and says so only in a log. Upgrading jaxlib without its plugin has that effect.
    """
    platforms = jax.config.values["jax_platforms"] or jax.config.values.get("jax_platform_name")
    gpu_is_excluded = platforms and "cuda" not in platforms and "gpu" not in platforms
    gpu_is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if gpu_is_excluded or gpu_is_hidden:
        return
    plugins = _installed_plugins()
    if not plugins or jax.default_backend() != "cpu":
        return
    cuda, version = max(plugins.items(), key=lambda plugin: plugin[1] == jaxlib.__version__)
    if version == jaxlib.__version__:
        cause = "it finds no GPU that it can use. Check the GPU and its driver with nvidia-smi"
    else:
        cause = (
            f"jaxlib has version {jaxlib.__version__}, and the two must match. "
            f'Run pip install "jax[cuda{cuda}]=={jax.__version__}" and restart Python'
        )
    warn_caller(
        f"jaxsir is running on the CPU. JAX's CUDA plugin {version} is installed, but {cause}. "
        "To use the CPU without this warning, set JAX_PLATFORMS=cpu.",
        UserWarning,
    )


def _installed_plugins() -> dict[int, str]:
    """Return the version of each installed plugin, by the major version of CUDA that it is for."""
    plugins = {}
    for cuda in _CUDA_VERSIONS:
        for part in ("pjrt", "plugin"):
            with contextlib.suppress(importlib.metadata.PackageNotFoundError):
                plugins[cuda] = importlib.metadata.version(f"jax-cuda{cuda}-{part}")
    return plugins
