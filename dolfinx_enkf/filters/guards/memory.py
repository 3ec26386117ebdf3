"""Refuse at the start a run that cannot fit in memory."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.parallel import Groups, together

VARIABLE = "DOLFINX_ENKF_MEMORY_GB"
_START_COPIES = 3  # of every member in the first analysis, which comes before any basis
_STEP_COPIES = 7  # of a full-order member in a step: its last stages, and both ends
_RECORD_COPIES = 6  # of a member's readings in a calibration: two trials, whitened and predicted
_SENSOR_COPIES = 4  # of a matrix over pairs of readings


def check_memory(
    setup: Setup,
    members: Sequence[int],
    full_order: int,
    sizes: Sequence[int],
    *,
    hybrid: bool,
    localised: bool,
) -> None:
    """Raise a ``ValueError`` on all ranks if the ranks of one machine need more than it has.

    The estimate is on the low side: it leaves out the basis, whose size is not known in advance.

    Args:
        setup: The problem.
        members: The size of each level.
        full_order: How many of the levels take full-order steps.
        sizes: This rank's rows of a member on each level, when it is drawn.
        hybrid: Whether the filter has the default inflation.
        localised: Whether it is localised.
    """
    model = setup.model
    groups = setup.groups
    readings = setup.sensors.size
    shares = [len(groups.share(size)) for size in members]
    rows = model.output_size
    finite_elements = model.weak_form is not None
    # A sparse factorisation in two dimensions has about 6 log2(n) entries in a row.
    factors = 6 * math.log2(max(rows, 2)) * rows * 3 if finite_elements else 0
    start = _START_COPIES * float(np.dot(sizes, shares))
    stepping = (_STEP_COPIES if finite_elements else 2) * rows * max(shares[:full_order], default=0)
    side = readings if hybrid or localised else min(readings, sum(members))
    needs = {
        "members (use fewer, or more machines)": max(start, stepping) + 3 * readings * sum(shares),
        "sparse factors (raise ranks_per_member, or start fewer ranks on a machine)": factors,
        "readings (use fewer, or leave out localisation and the default inflation)": (
            _SENSOR_COPIES * side**2 + (3 * model.size * readings if localised else 0)
        ),
    }
    check_needs(groups, needs)


def check_needs(groups: Groups, needs: Mapping[str, float]) -> None:
    """Raise a ``ValueError`` if a machine cannot hold its ranks' numbers, counted by their use."""
    machine = MPI.Get_processor_name()
    here = [theirs for name, theirs in groups.world.allgather((machine, needs)) if name == machine]
    gigabytes = {part: 8e-9 * sum(theirs[part] for theirs in here) for part in needs}
    with together(groups.world):
        if sum(gigabytes.values()) > (available := available_gigabytes()):
            parts = "; ".join(f"{size:.3g} GB for {part}" for part, size in gigabytes.items())
            raise ValueError(
                f"this run needs at least {sum(gigabytes.values()):.3g} GB of memory for the "
                f"{len(here)} rank(s) on one machine, which has {available:.3g} GB: {parts}. "
                f"If more is available, set {VARIABLE}"
            )


def check_draws(setup: Setup, members: Sequence[int]) -> None:
    """Refuse a first analysis that cannot hold every member as a full-order state."""
    held = _START_COPIES * setup.model.size * sum(len(setup.groups.share(n)) for n in members)
    advice = "start before the first readings, so that the members begin in their own space"
    check_needs(setup.groups, {f"the members of the first analysis ({advice})": held})


def check_lag(setup: Setup, members: Sequence[int], sizes: Sequence[int], lag: int) -> None:
    """Refuse a smoother that cannot hold its estimates. A window without a basis is the worst."""
    shares = [len(setup.groups.share(size)) for size in members]
    held = float(np.dot(shares, sizes) + np.dot(shares[:-1], sizes[1:])) * (lag + 1)
    check_needs(setup.groups, {f"the members of {lag + 1} windows (give a shorter lag)": held})


def check_record(
    setup: Setup, members: Sequence[int], measured: np.ndarray, *, localised: bool
) -> None:
    """Refuse a calibration that cannot hold its readings, given the mask of them."""
    count = int(measured.sum())
    side = count if localised else min(count, 2 * sum(members))
    pairs = _SENSOR_COPIES * side * (count + setup.model.size)
    held = _RECORD_COPIES * count * _held(setup.groups, members)
    advice = "thin the record, leave out localisation, or use smooth"
    check_needs(setup.groups, {f"{count:,} readings at once ({advice})": held + pairs})


def _held(groups: Groups, members: Sequence[int]) -> int:
    """Return this group's principal and control members."""
    return sum(len(groups.share(size)) for size in [*members, *members[:-1]])


def available_gigabytes() -> float:
    """Return the machine's memory, or the container's or batch job's limit if that is lower."""
    if VARIABLE in os.environ:
        try:
            return checks.positive(VARIABLE, float(os.environ[VARIABLE]))
        except ValueError as error:
            raise ValueError(f"{VARIABLE} must be a positive number of gigabytes") from error
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([machine, *cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))]) / 1e9


def cgroup_limits(membership: Path, root: Path) -> Iterator[int]:
    """Yield the bytes that a process's control groups and their parents allow, in either version.

    Args:
        membership: The file with a line ``number:controllers:path`` for each of its groups.
        root: Where the groups are mounted. A container sees only its own there, as the top one.
    """
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(path.lstrip("/"))
        for file in (root / controllers / folder / name for folder in (group, *group.parents)):
            if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                yield int(text)
