"""Executables are saved as files. A file that cannot be read or written costs only the time to compile."""

import contextlib
import hashlib
import pickle
import zlib
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef

from jaxsir.core.files import write_whole


class Executable(NamedTuple):
    """A compiled program on flat lists of arrays, with the pytree structure of its result."""

    compiled: jax.stages.Compiled
    """This function maps the leaves of the arguments to the leaves of the result."""
    structure: PyTreeDef
    """This structure rebuilds the result from its leaves."""

    def save(self, file: Path) -> None:
        """Write the executable to the file, behind a checksum. Do nothing if that fails."""
        with contextlib.suppress(OSError, ValueError, RuntimeError):  # not every backend can serialise every program
            outline = self.structure.unflatten(range(self.structure.num_leaves))
            content = zlib.compress(pickle.dumps((serialize_executable.serialize(self.compiled), outline)), 1)
            write_whole(file, _checksum(file, content) + content)

    @classmethod
    def load(cls, file: Path) -> "Executable | None":
        """Return the executable in the file and mark it as used, or return None if it is missing or damaged."""
        with contextlib.suppress(OSError, ValueError, RuntimeError):
            whole = file.read_bytes()
            if whole[:32] == _checksum(file, whole[32:]):
                parts, outline = pickle.loads(zlib.decompress(whole[32:]))
                if b"lapack_" in parts[0]:  # JAX links LAPACK when it first lowers a call to it, and crashes without
                    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))
                loaded = cls(serialize_executable.deserialize_and_load(*parts), jax.tree.structure(outline))
                with contextlib.suppress(OSError):
                    file.touch()
                return loaded
        return None


def file_for(folder: Path, key: str) -> Path:
    """Return the path of the executable with this key."""
    return folder / f"{key}.executable"


def _checksum(file: Path, content: bytes) -> bytes:
    """Return the 32-byte hash of a file's name and content, so that a renamed file fails the check too."""
    return hashlib.sha256(file.name.encode() + content).digest()
