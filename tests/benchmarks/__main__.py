"""Run the benchmarks named, each in a fresh process: `paper` if none is, and every one for `all`."""

import subprocess
import sys
from pathlib import Path

known = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
chosen = known if sys.argv[1:] == ["all"] else sys.argv[1:] or ["paper"]
if unknown := set(chosen) - set(known):
    sys.exit(f"no benchmark {', '.join(sorted(unknown))}; there are: {', '.join(known)}, and all")
failed = []
for name in chosen:
    print(f"\n== {name} ==", flush=True)
    if subprocess.run([sys.executable, "-m", f"tests.benchmarks.bench_{name}"]).returncode:
        failed.append(name)
if not sys.argv[1:]:
    print(f"\nOthers, by `make bench ONLY=name`: {', '.join(sorted(set(known) - set(chosen)))}, or all")
sys.exit(f"missed or failed: {', '.join(failed)}" if failed else 0)
