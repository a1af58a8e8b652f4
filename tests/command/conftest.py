from pathlib import Path

import pytest

from sqp_jax._command.cli import main

BROKEN = ",a,b,c\na,1,0.9,0.9\nb,0.9,1,-0.9\nc,0.9,-0.9,1\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds `in.csv`, for its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    Path("in.csv").write_text(BROKEN)

    def run(command, *more):
        return main([*command.split(), *map(str, more)]), *capsys.readouterr()

    return run
