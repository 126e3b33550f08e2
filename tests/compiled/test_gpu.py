"""The warning about an unusable GPU, with the record of an installed plugin and no plugin behind it."""

import os
import subprocess
import sys

import jaxlib
import pytest

PRICES = """
import jaxsir as js
for t in (1.0, [1.0, 2.0]):
    js.discount(0.03, t)
"""


@pytest.mark.parametrize(
    ("version", "variables", "cause"),
    [
        ("0.4.33", {}, 'the two must match. Run pip install "jax[cuda12]=='),
        (jaxlib.__version__, {}, "it finds no GPU"),
        ("0.4.33", {"JAX_PLATFORMS": "cpu"}, None),
    ],
)
def test_an_unusable_plugin_gets_one_warning(tmp_path, version, variables, cause):
    (record := tmp_path / f"jax_cuda12_plugin-{version}.dist-info").mkdir()
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: jax-cuda12-plugin\nVersion: {version}\n")
    environment = {name: x for name, x in os.environ.items() if name not in ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES")}
    command = [sys.executable, "-W", "always", "-c", PRICES]
    shown = subprocess.run(command, cwd=tmp_path, env=environment | variables, capture_output=True, text=True).stderr
    assert shown.count("jaxsir is running on the CPU") == (cause is not None)
    assert (cause or "") in shown
    assert "Traceback" not in shown
