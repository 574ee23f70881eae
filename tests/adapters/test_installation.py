"""What pip installs, from a source archive and from git, run far from the checkout."""

import os
import subprocess
import sys

import pytest

from tests.needs import ROOT, missing, program

pytestmark = pytest.mark.slow


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(source, target):
    """The dependencies are those of the tests, so nothing is fetched."""
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--no-cache-dir")
    run(sys.executable, "-m", "pip", "install", *offline, "--target", target, source)
    assert {path.name for path in target.iterdir() if path.suffix != ".dist-info"} == {"bin", "ssr"}
    return {path.relative_to(target) for path in (target / "ssr").rglob("*")}


def test_an_install_holds_only_ssr_and_runs_beside_a_users_config_module(tmp_path):
    if not (ROOT / ".git").exists():
        missing("needs a git checkout")
    run(program("git"), "clone", "--quiet", ROOT, clone := tmp_path / "clone")
    run(sys.executable, "-m", "hatchling", "build", "-t", "sdist", "-d", tmp_path / "dist", cwd=clone)
    (sdist,) = (tmp_path / "dist").iterdir()
    files = install(sdist, installed := tmp_path / "from-sdist")
    assert files == install(f"git+{clone.as_uri()}", tmp_path / "from-git")
    assert (installed / "ssr/py.typed").is_file()

    (home := tmp_path / "home").mkdir()
    for name in ("config", "adapters", "controller", "formulation"):
        (home / f"{name}.py").write_text("raise RuntimeError('the user has a module of this name')")
    elsewhere = {"cwd": home, "env": os.environ | {"PYTHONPATH": f"{home}{os.pathsep}{installed}"}}
    example = "import ssr; print(ssr.__file__, ssr.plan('ieee123', faults=['line.l53'], horizon=1).status)"
    assert run(sys.executable, "-c", example, **elsewhere).startswith(str(installed))
    assert "Restoration is complete" in run(
        installed / "bin/ssr", "demo", "--scenario", "lockout", **elsewhere
    )
