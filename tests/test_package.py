import ast
import doctest
import graphlib
import importlib
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsir as js


def python(code, **environment):
    result = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def test_importing_switches_to_float64_and_loads_nothing_heavy():
    code = "import sys, jaxsir, jax.numpy as jnp; print(jnp.zeros(1).dtype, "
    code += "[m for m in ('polars', 'matplotlib', 'optax', 'scipy.optimize') if m in sys.modules])"
    assert python(code) == "float64 []"
    assert python(code, JAX_ENABLE_X64="0") == "float32 []"


def test_float64_needs_no_import_hook_and_reaches_no_child_process():
    code = "import os, subprocess, sys; hooks = list(sys.meta_path); import jaxsir; same = hooks == sys.meta_path; "
    code += "child = [sys.executable, '-c', 'import os; print(os.environ.get(\"JAX_ENABLE_X64\"))']; "
    code += "subprocess.run(child); jaxsir.price; subprocess.run(child, env=os.environ); print(same)"
    assert python(code).split() == ["None", "None", "True"]


def test_every_exported_name_exists():
    assert all(getattr(js, name) for name in js.__all__)


def test_the_package_study_does_not_hide_the_function():
    code = "import jaxsir.study.significance, jaxsir as js; js.Study; from jaxsir import study; "
    assert python(code + "print(callable(study), js.study is study)") == "True True"


def test_no_files_import_each_other_even_for_types():
    root, imports = Path(js.__file__).parent, {}
    for path in root.rglob("*.py"):
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__")
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        imports[name] = [(node.module, alias.name) for node in nodes for alias in node.names]
    graph = {
        name: {f"{module}.{member}" if f"{module}.{member}" in imports else module for module, member in found}
        - {"jaxsir"}
        for name, found in imports.items()
    }
    assert "jaxsir.models.base" in graph["jaxsir.models.rates.gaussian"]
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError


@pytest.mark.slow
def test_docstring_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    modules = [importlib.import_module(found.name) for found in pkgutil.walk_packages(js.__path__, "jaxsir.")]
    results = [doctest.testmod(module, extraglobs={"js": js}) for module in modules]
    assert sum(result.attempted for result in results) > 2 * len(js.__all__)
    assert sum(result.failed for result in results) == 0


def test_no_two_classes_share_a_name():
    files = Path(js.__file__).parent.rglob("*.py")
    nodes = [node for file in files for node in ast.parse(file.read_text()).body if isinstance(node, ast.ClassDef)]
    names = [node.name.lstrip("_") for node in nodes]
    assert sorted({name for name in names if names.count(name) > 1}) == []
