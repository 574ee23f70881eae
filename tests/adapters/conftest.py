import json
import sys

import pytest

from ssr.adapters.cli.main import main


@pytest.fixture
def ssr(tmp_path, monkeypatch, capsys):
    """Runs a command, checks its exit code, and returns its output: parsed, with --json."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["ssr", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, errors = capsys.readouterr()
        assert ended.value.code == code, errors
        return json.loads(out) if "--json" in arguments else errors if code else out

    return run
