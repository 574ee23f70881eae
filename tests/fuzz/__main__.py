"""python -m tests.fuzz [--seconds N] [--work DIR] [PARSER ...]

Each parser is fuzzed in turn, in a process of its own. An input that crashes it or takes too long is saved
under the work folder, which also keeps the corpus for the next run.
"""

import argparse
import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

PARSERS = ("payloads", "sparkplug", "tables", "script")
HANG_S = 20
MAX_BYTES = 4096


def fuzz(name, seconds, work):
    import atheris

    with atheris.instrument_imports(include=["ssr"]):
        target = importlib.import_module(f"tests.fuzz.{name}")
        # libFuzzer ends the process itself, so the scratch folder is the caller's to remove.
        check = target.checker(Path(tempfile.mkdtemp()))
    corpus = work / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.SEEDS):
        (corpus / f"seed-{number}").write_bytes(seed)
    words = ("".join(f"\\x{byte:02x}" for byte in word) for word in target.WORDS)
    (work / f"{name}.dict").write_text("".join(f'"{word}"\n' for word in words))
    options = {
        "max_total_time": seconds,
        "timeout": HANG_S,
        "max_len": MAX_BYTES,
        "len_control": 0,
        "dict": work / f"{name}.dict",
        "artifact_prefix": work / f"{name}-",
        "print_final_stats": 1,
    }
    atheris.Setup([sys.argv[0], str(corpus), *(f"-{key}={value}" for key, value in options.items())], check)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parsers", nargs="*", metavar="PARSER", help=", ".join(PARSERS))
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--work", type=Path, default=Path("build/fuzz"))
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.parsers) - set(PARSERS):
        parser.error(f"no such parser: {', '.join(unknown)}")
    if options.child:
        return fuzz(options.parsers[0], options.seconds, options.work.resolve())
    failed = []
    for name in options.parsers or PARSERS:
        command = [sys.executable, "-m", "tests.fuzz", name, "--child"]
        command += ["--seconds", str(options.seconds), "--work", str(options.work)]
        with tempfile.TemporaryDirectory() as scratch:
            if subprocess.run(command, env=os.environ | {"TMPDIR": scratch}).returncode:
                failed.append(name)
    print(f"Failed: {', '.join(failed)}. See {options.work}." if failed else "No crash or hang.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
