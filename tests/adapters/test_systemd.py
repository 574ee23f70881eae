import re
import subprocess
import sys
from pathlib import Path

from tests.needs import ROOT, program

UNIT = ROOT / "systemd" / "ssr-controller.service"


def analyse(*arguments):
    return subprocess.run([program("systemd-analyze"), *arguments], capture_output=True, text=True)


def test_the_unit_verifies(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/ssr/bin", str(Path(sys.executable).parent)))
    result = analyse("verify", "--recursive-errors=no", unit)
    assert (result.returncode, result.stderr) == (0, "")


def test_the_units_exposure_is_at_most_two():
    result = analyse("security", "--offline=true", UNIT)
    assert float(re.search(r"exposure level for \S+ (\d+\.\d)", result.stdout)[1]) <= 2.0
