import os
import subprocess
import sys

import pytest

import jaxsir as js
from tests import support as s


def test_help_does_not_import_jax():
    code = (
        "import sys, atexit; atexit.register(lambda: print('jax' in sys.modules)); from jaxsir.cli import main; main()"
    )
    for arguments in (["--help"], ["calibrate", "--help"]):
        output = subprocess.run(
            [sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=True
        ).stdout
        assert (output.startswith("Usage"), output.split()[-1]) == (True, "False")


@pytest.mark.slow
def test_the_cache_is_used_can_be_turned_off_and_may_be_damaged(tmp_path):
    js.save_model(s.black_scholes(), tmp_path / "model.json")
    (tmp_path / "book.csv").write_text("strike,years,type\n90,0.5,put\n")

    def run(cache):
        environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        environment |= {"XDG_CACHE_HOME": str(tmp_path / "home"), "JAXSIR_CACHE": str(cache)}
        command = [sys.executable, "-m", "jaxsir", "price", "model.json", "book.csv"]
        result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
        return result.stdout, result.stderr

    expected = run("off")
    assert not (tmp_path / "home").exists()
    assert run(tmp_path / "cache") == expected
    entries = list(tmp_path.glob("cache/compiled/*"))
    assert entries
    for entry in entries:
        entry.write_bytes(b"damaged")
    assert run(tmp_path / "cache") == expected
    assert all(entry.read_bytes() != b"damaged" for entry in tmp_path.glob("cache/compiled/*"))
    assert run(tmp_path / "book.csv" / "cannot be made") == expected
