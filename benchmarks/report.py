"""Measure all that the performance page states, in about an hour on two cores.

    python benchmarks/report.py [--compilers clang++ 'c++ -mno-avx512f'] > report.txt

Each part is another benchmark's command, which is printed before its output.
"""

import argparse
import os
import platform
import re
import shlex
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from twin import MPIRUN

ROOT = Path(__file__).parents[1]
SETTLED = "FOLDER"  # stands for the demo's results
PARTS = [
    "python benchmarks/speed.py steps wide published",
    "python benchmarks/scripts_speed.py",
    "python benchmarks/large_steps.py setup",
    "python benchmarks/large_steps.py heat large narrow wide elastic growth",
    "python benchmarks/smoothers.py cost",
    f"python demos/qge_arb_ml.py --windows 401 --out {SETTLED}",
    f"python benchmarks/speed.py window --windows 425 --start {SETTLED}",
    "mpirun -n 2 python benchmarks/ranks.py --windows 10",
    f"mpirun -n 2 python benchmarks/ranks.py --windows 60 --start {SETTLED}",
    f"python benchmarks/communication.py {SETTLED} 2 8 32 1x2",
    "mpirun -n 2 python benchmarks/shared_mesh.py --gamg",
    "python benchmarks/scaling.py",
]


def processor() -> str:
    """Name the processor, and its widest vector instructions."""
    with suppress(OSError, TypeError):
        text = Path("/proc/cpuinfo").read_text()
        name, family, model = (
            re.search(rf"^{key}\s*: (.*)", text, re.MULTILINE)[1]
            for key in ("model name", "cpu family", "model")
        )
        widest = next((flag for flag in ("avx512f", "avx2") if flag in text), "no AVX2")
        return f"{name} (family {family}, model {model}; {widest})"
    return platform.machine()


def run(command: str, folder: str, compiler: str | None = None) -> None:
    """Print a command, and then its output."""
    settings = {"DOLFINX_ENKF_PROGRESS": "off"}
    if compiler:
        settings["CXX"] = compiler
    print(f"\n$ {command}", flush=True)
    places = {"python": sys.executable, "mpirun": MPIRUN, SETTLED: folder}
    words = [places.get(word, word) for word in command.split()]
    done = subprocess.run(
        words, cwd=ROOT, env=os.environ | settings, stdout=subprocess.PIPE, text=True
    )
    print(done.stdout.replace(folder, SETTLED), end="", flush=True)
    if done.returncode:
        print(f"failed with status {done.returncode}", flush=True)


def version(compiler: str) -> str:
    """Return the line in which a compiler names itself, and its flags."""
    program, *flags = shlex.split(compiler)
    command = [program, "--version"]
    line = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split("\n")[0]
    return " ".join([re.sub(r" \(https?:.*", "", line), *flags])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--compilers", nargs="*", default=[], help="more to time the steps with")
    flags = parser.parse_args()
    others = {compiler: version(compiler) for compiler in flags.compilers}
    print(f"{processor()}, {os.cpu_count()} cores; {version(os.environ.get('CXX') or 'c++')}")
    with tempfile.TemporaryDirectory() as folder:
        for compiler, name in others.items():
            print(f"\nWith {name}:", end="")
            run("python benchmarks/speed.py steps", folder, compiler)
        for command in PARTS:
            run(command, folder)


if __name__ == "__main__":
    main()
