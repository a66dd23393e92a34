"""Fuzzes rtclean's own file parsers with atheris (pip install atheris; Linux and macOS).

    nice python -m scripts.fuzz_readers [--seconds 360] [--only a.xdf,a.dat] [--findings FOLDER]

Each kind of file in tests/io/fuzzing.py gets its share of the CPU time. An input that raises anything
but a deliberate UserError, or takes over 10 s or 1 GB, is saved in FOLDER, and the exit status is 1.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

import atheris


def fuzz(name, seconds, findings):
    """Keeps going after an exception, and saves one input for each line that raises."""
    with atheris.instrument_imports(include=["rtclean"]):
        from tests.io.fuzzing import check, seeds

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        corpus = folder / "corpus"
        corpus.mkdir()
        seed = seeds()[name]
        (corpus / "seed").write_bytes(seed)
        check(folder, name, seed)
        began = time.process_time()
        runs = 0
        seen = set()

        def one(content):
            nonlocal runs
            runs += 1
            try:
                check(folder, name, content)
            except Exception as error:
                frames = traceback.extract_tb(error.__traceback__)
                last = [frame for frame in frames if "site-packages" not in frame.filename][-1]
                place = f"{Path(last.filename).stem}-{last.lineno}"
                if place not in seen:
                    seen.add(place)
                    (findings / f"{place}-{name}").write_bytes(content)
                    print(f"{name}: {place}: {error!r:.200}", flush=True)
            if time.process_time() - began > seconds:
                print(f"{name}: {runs} inputs, {len(seen)} finding(s)", flush=True)
                shutil.rmtree(folder)
                os._exit(bool(seen))  # libFuzzer takes SystemExit for a crash

        limits = ["-timeout=10", "-len_control=0", "-rss_limit_mb=1024", f"-max_len={2 * len(seed)}"]
        atheris.Setup([sys.argv[0], str(corpus), *limits, f"-artifact_prefix={findings}/{name}-"], one)
        atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=360, help="of CPU time in all")
    parser.add_argument("--only", help="names of seed files, with commas")
    parser.add_argument("--findings", type=Path, default=Path(tempfile.gettempdir(), "rtclean-findings"))
    parser.add_argument("--child", help=argparse.SUPPRESS)  # libFuzzer runs once in a process
    args = parser.parse_args()
    args.findings.mkdir(parents=True, exist_ok=True)
    if args.child:
        return fuzz(args.child, args.seconds, args.findings)
    from tests.io.fuzzing import seeds

    names = args.only.split(",") if args.only else list(seeds())
    command = [
        sys.executable,
        "-m",
        "scripts.fuzz_readers",
        f"--seconds={args.seconds / len(names)}",
        f"--findings={args.findings}",
    ]
    failed = [
        n for n in names if subprocess.run([*command, "--child", n], stderr=subprocess.DEVNULL).returncode
    ]
    sys.exit(f"Findings for {', '.join(failed)} are in {args.findings}" if failed else 0)


if __name__ == "__main__":
    main()
