"""Sets rtclean up in .venv, with nothing but Python, and runs it.

python scripts/start.py demo     or any other rtclean command
python scripts/start.py test     further arguments go to pytest
"""

import hashlib
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extras: str) -> None:
    """Install once for each state of pyproject.toml, so that later starts need no network."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + extras.encode()).hexdigest()
    done = VENV / f"installed-{digest[:16]}"
    if done.exists() and PYTHON.exists():
        return
    print(f"Installing rtclean into {VENV}. This takes a minute or two, once.", flush=True)
    try:
        if not PYTHON.with_name("pip.exe" if os.name == "nt" else "pip").exists():
            venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
        pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*pip, "--editable", f".{extras}"], cwd=ROOT, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"The installation failed: {error}")
    done.touch()


def run(arguments: list[str]) -> None:
    command = [str(PYTHON), "-m", *arguments]
    if os.name != "nt":
        os.execv(PYTHON, command)
    signal.signal(signal.SIGINT, lambda *_: None)  # the child gets Ctrl-C too, and stops in its own time
    sys.exit(subprocess.call(command))


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"rtclean needs Python 3.11 or later; this is {sys.version.split()[0]}.")
    name, *more = sys.argv[1:] or ["demo"]
    install({"test": "[test,dask]", "train": "[train]"}.get(name, ""))
    if name == "test":
        os.chdir(ROOT)
        run(["pytest", "--numprocesses=4", "--dist=worksteal", *more])
    run(["rtclean", name, *more])


if __name__ == "__main__":
    main()
