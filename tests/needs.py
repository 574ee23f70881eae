"""Things outside the project that some tests need. Without them a test skips, unless CI forbids it."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
REFERENCE = Path(os.environ.get("SSR_REFERENCE_DIR", ROOT.parent / "shared"))


def missing(reason):
    if os.environ.get("SSR_SKIP_NOTHING"):
        pytest.fail(reason)
    pytest.skip(reason)


def reference(path):
    """A file among the public IEEE test feeders and their cases, which are not ours to ship."""
    found = REFERENCE / path
    if not found.exists():
        missing(f"needs the reference file {path}: set SSR_REFERENCE_DIR")
    return found


def program(name):
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    if found is None:
        missing(f"needs {name}, which is not installed")
    return found
