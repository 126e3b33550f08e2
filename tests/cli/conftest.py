import re

import pytest
import typer

from jaxsir.cli import app, main
from jaxsir.cli.flags import flags_of

COMMANDS = typer.main.get_command(app).commands


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text))


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command, and checks that whatever it prints names only its own flags."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        out, error = capsys.readouterr()
        if stop.value.code != 2 and arguments[0] in COMMANDS and "--help" not in arguments:
            assert flags_in(out + error) <= flags_of(COMMANDS[arguments[0]])
        return stop.value.code, out, error

    return run
