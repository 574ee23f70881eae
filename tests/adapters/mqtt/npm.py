"""Packages from npm, for the gateways that we did not write."""

import subprocess

from tests.needs import missing, program


def install(folder, *packages):
    """With no packages named, those of the folder's package.json."""
    program("node")
    wanted = ", ".join(packages) or "the packages in package.json"
    flags = ["--no-package-lock", "--no-audit", "--no-fund", "--ignore-scripts", "--prefer-offline"]
    flags += ["--fetch-retries=1", "--fetch-timeout=20000"]
    command = [program("npm"), "install", "--prefix", folder, *flags, *packages]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    except subprocess.TimeoutExpired:
        missing(f"needs {wanted}, and npm's registry did not answer")
    if done.returncode:
        missing(f"needs {wanted}, which npm could not install: {done.stderr[-300:]}")
