"""What can be chosen in a quasi-geostrophic twin experiment, and the flags that choose it."""

import argparse
import contextlib
import io
import itertools
import json
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_enkf import checks
from dolfinx_enkf.parallel import together
from support.readings import READINGS, Reading

MAX_CELLS = 2048
MAX_TIME = 1_000_000
_FILTERS = {"ml": "The multilevel EnKF", "mf": "The multifidelity EnKF", "enkf": "The EnKF"}
_SURROGATES = {
    "adaptive": "on an adaptive basis",
    "memoryless": "on a memory-less basis",
    "fixed": "on a fixed basis",
    "full": "in full order",
}
_ESTIMATORS = {
    "ml": "it weights the levels by their sizes, and gives them one mean",
    "mf": "it perturbs the readings with the whole of their noise",
}


@dataclass(frozen=True)
class Options:
    """One twin experiment. The sizes default to the paper's; ``--help`` explains each field."""

    filter: str = "ml"
    surrogate: str = "adaptive"
    prior: str = "laplacian"
    as_published: bool = False
    principal: int = 48
    ancillary: tuple[int, ...] = (1200,)
    tolerance: tuple[float, ...] = (1e-3,)
    windows: int = 1000
    cells: int = 64
    sensors: int = 19
    noise: float = 1e-4
    spin_up: int = 1000
    seed: int = 0
    reading: str = "ours"

    @property
    def choices(self) -> Reading:
        """How the paper is read, where it leaves a choice open."""
        return READINGS[self.reading]

    @property
    def times(self) -> range:
        """When the sensors are read."""
        start = self.late_times.stop if self.choices.late_truth else self.spin_up
        return range(start, start + self.windows)

    @property
    def late_times(self) -> range:
        """The times whose states make up the invariant measure, and train the fixed bases."""
        return range(4 * self.spin_up, 5 * self.spin_up + 1)

    @property
    def learns_from_late_flow(self) -> bool:
        """Whether the filter needs the states at :attr:`late_times`."""
        return self.prior == "invariant" or self.surrogate == "fixed"

    @property
    def summed(self) -> bool:
        """Whether a basis's tolerance is on the sum over the snapshots."""
        return self.as_published if self.choices.summed is None else self.choices.summed

    @property
    def whole_space(self) -> bool:
        """Whether an adaptive basis starts from the whole space."""
        asked = self.as_published if self.choices.whole_space is None else self.choices.whole_space
        return asked and self.surrogate == "adaptive"

    def describe(self) -> str:
        """Say which filter this is, and how it differs from the paper's."""
        members = str(self.principal)
        if self.filter != "enkf":
            members += " full-order members and " + " + ".join(map(str, self.ancillary))
        lines = [f"{_FILTERS[self.filter]}, with {members} members {_SURROGATES[self.surrogate]}."]
        if self.as_published:
            return f"{lines[0]} It is the paper's, in the reading {self.reading!r}."
        lines += ["Unlike the paper's, which --as-published runs:"]
        lines += ["  - it widens its covariance when the readings prove that too narrow;"]
        if self.filter != "enkf":
            lines += [f"  - {_ESTIMATORS[self.filter]};"]
        if self.surrogate in ("adaptive", "memoryless"):
            lines += [
                "  - it checks its basis, and takes slower, full-order steps until one passes;"
            ]
        if self.surrogate != "full" and not self.summed:
            lines += ["  - its tolerance is on the mean over the snapshots, not on their sum;"]
        return "\n".join(lines)[:-1] + "."

    def settings(self) -> dict[str, Any]:
        """Return, as JSON would, what a resumed run must keep: all but the number of windows."""
        kept = json.loads(json.dumps(asdict(self)))
        del kept["windows"]
        return kept

    def check(self) -> None:
        """Raise a ``ValueError`` that names the flag at fault, if the run could not start."""
        checks.whole("--windows", self.windows, 1, MAX_TIME)
        checks.whole("--cells", self.cells, 2, MAX_CELLS)
        checks.whole("--sensors", self.sensors, 1, int(checks.MAX_SENSORS**0.5))
        checks.whole("--spin-up", self.spin_up, 0, MAX_TIME)
        checks.whole("--seed", self.seed, 0)
        checks.positive("--noise", self.noise)
        if self.reading not in READINGS:
            raise ValueError(f"--reading must be one of {', '.join(READINGS)}")
        checks.whole("--principal", self.principal, 2, checks.MAX_MEMBERS)
        for size in self.ancillary:
            checks.whole("--ancillary", size, 2, checks.MAX_MEMBERS)
        if len(self.ancillary) >= checks.MAX_LEVELS:
            raise ValueError(f"--ancillary takes at most {checks.MAX_LEVELS - 1} sizes")
        if self.spin_up == 0 and self.learns_from_late_flow:
            raise ValueError("--prior invariant and --surrogate fixed need a positive --spin-up")
        if self.filter == "enkf" and self.surrogate in ("adaptive", "memoryless"):
            raise ValueError(
                "--filter enkf has one level, so a basis has no full-order members to learn "
                "from: choose --surrogate full or fixed"
            )
        self._check_tolerances()

    def _check_tolerances(self) -> None:
        for value in self.tolerance:
            checks.positive("--tolerance", value, or_zero=self.surrogate == "fixed")
            if value >= 1 and self.surrogate in ("adaptive", "memoryless"):
                raise ValueError(f"--tolerance is relative, so it must be below 1, got {value:g}")
        if list(self.tolerance) != sorted(self.tolerance):
            raise ValueError("--tolerance goes from the finest level to the coarsest")
        levels = 1 if self.filter == "enkf" else len(self.ancillary)
        if self.surrogate != "full" and len(self.tolerance) != levels:
            raise ValueError(f"--tolerance needs one value for each of {levels} reduced level(s)")


def whole_number(text: str) -> int:
    """Read ``1000``, ``1000.0`` or ``1e3``."""
    with contextlib.suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise argparse.ArgumentTypeError(f"must be a whole number, got {text!r}")


def ranks_dividing(flag: str, ranks: int) -> int:
    """Return a flag's number of ranks, or raise a ``ValueError`` if it leaves some over."""
    if MPI.COMM_WORLD.size % checks.whole(flag, ranks, 1):
        raise ValueError(f"{flag} must divide the {MPI.COMM_WORLD.size} rank(s)")
    return ranks


@contextlib.contextmanager
def usage_errors(parser: argparse.ArgumentParser) -> Iterator[None]:
    """End every rank on a bad flag, with a message from the first rank alone."""
    with contextlib.ExitStack() as stack:
        if MPI.COMM_WORLD.rank > 0:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        try:
            yield
        except (ValueError, OSError) as error:
            parser.exit(2, f"{parser.prog}: error: {error}\n")


def writable_folder(folder: Path) -> Path:
    """Create the folder of ``--out``, or raise an ``OSError`` on all ranks."""
    with together(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            if folder.exists() and not folder.is_dir():
                raise NotADirectoryError(f"--out {folder} is a file, not a folder")
            folder.mkdir(parents=True, exist_ok=True)
            if not os.access(folder, os.W_OK):
                raise PermissionError(f"--out {folder} cannot be written to")
    return folder


def read_flags(description: str | None) -> tuple[Options, argparse.Namespace]:
    """Return the experiment, and the flags ``out, resume, overwrite, ranks_per_member``."""
    parser = _parser(description)
    with usage_errors(parser):
        flags = parser.parse_args()
        single = flags.filter == "enkf"
        flags.surrogate = flags.surrogate or ("full" if single else "adaptive")
        if flags.principal is None:
            flags.principal = 256 if single else Options.principal
        levels = range(1 if single else len(flags.ancillary))
        flags.tolerance = tuple(flags.tolerance or [min(10.0 ** (k - 3), 0.1) for k in levels])
        flags.ancillary = tuple(flags.ancillary)
        options = Options(**{field.name: getattr(flags, field.name) for field in fields(Options)})
        options.check()
        ranks_dividing("--ranks-per-member", flags.ranks_per_member)
        flags.out = _results_folder(flags, options)
    return options, flags


def _results_folder(flags: argparse.Namespace, options: Options) -> Path:
    world = MPI.COMM_WORLD
    folder = flags.out
    if folder is None and (flags.resume or flags.overwrite):
        raise ValueError("--resume and --overwrite need --out, to say which run is meant")
    with together(world):
        if world.rank == 0 and folder is None:
            folder = _fresh_folder()
        elif world.rank == 0 and (folder / "history.csv").exists():
            if not (flags.resume or flags.overwrite):
                raise FileExistsError(f"{folder} holds a run: add --resume or --overwrite")
            if flags.resume:
                _check_same_run(folder, options)
    return writable_folder(world.bcast(folder))


def _check_same_run(folder: Path, options: Options) -> None:
    before = json.loads((folder / "settings.json").read_text("utf-8")).get("settings", {})
    before.setdefault("reading", Options.reading)
    for name, value in options.settings().items():
        if before.get(name) != value:
            flag = "--" + name.replace("_", "-")
            raise ValueError(f"{folder} was run with {flag} {before.get(name)}, not {value}")


def _fresh_folder() -> Path:
    Path("results").mkdir(exist_ok=True)
    for number in itertools.count(1):
        with contextlib.suppress(FileExistsError):
            (folder := Path("results", f"qge-{number}")).mkdir()
            break
    return folder


def _parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.set_defaults(**vars(Options()) | dict.fromkeys(["surrogate", "principal", "tolerance"]))
    count = {"type": whole_number, "metavar": "N"}

    add = parser.add_argument_group("the problem").add_argument
    add("--windows", **count, help="analyses, one unit of time apart (%(default)s)")
    add("--cells", **count, help="cells on each side of the square (%(default)s)")
    add("--sensors", **count, help="sensors on each side of their grid (%(default)s)")
    add("--noise", type=float, help="standard deviation of a reading (%(default)s)")
    add("--spin-up", **count, help="time of the first analysis (%(default)s)")
    add("--seed", **count, help="fixes the noise and the ensembles (%(default)s)")
    add("--reading", choices=READINGS, help="of what the paper leaves open (%(default)s)")

    add = parser.add_argument_group("the filter").add_argument
    add("--filter", choices=["ml", "mf", "enkf"], help="multilevel (default), multifidelity, plain")
    add(
        "--surrogate",
        choices=["adaptive", "memoryless", "fixed", "full"],
        help="the reduced levels' model (adaptive; for enkf, full)",
    )
    add("--prior", choices=["laplacian", "invariant"], help="the initial ensembles (%(default)s)")
    add(
        "--as-published",
        action="store_true",
        help="the paper's filter, with no inflation or repair",
    )
    add("--principal", **count, help="members of the first level (48; for enkf, 256)")
    add("--ancillary", **count, nargs="+", help="members of each reduced level (1200)")
    add(
        "--tolerance",
        type=float,
        nargs="+",
        help="of each reduced level: relative, but absolute for a fixed basis (1e-3 1e-2 1e-1)",
    )

    run = parser.add_argument_group("the run")
    run.add_argument("--ranks-per-member", **count, default=1, help="ranks that share a mesh (1)")
    run.add_argument("--out", type=Path, help="folder for the results (a new one under results/)")
    add = run.add_mutually_exclusive_group().add_argument
    add("--resume", action="store_true", help="go on from the checkpoint in --out")
    add("--overwrite", action="store_true", help="replace the run in --out")
    return parser
