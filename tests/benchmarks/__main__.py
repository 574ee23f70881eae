"""Run every `bench_<name>.py` here, or those named, each in a fresh process."""

import subprocess
import sys
from pathlib import Path

known = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
if unknown := set(sys.argv[1:]) - set(known):
    sys.exit(f"no benchmark {', '.join(sorted(unknown))}; there are: {', '.join(known)}")
failed = []
for name in sys.argv[1:] or known:
    print(f"\n== {name} ==", flush=True)
    if subprocess.run([sys.executable, "-m", f"tests.benchmarks.bench_{name}"]).returncode:
        failed.append(name)
sys.exit(f"missed or failed: {', '.join(failed)}" if failed else 0)
