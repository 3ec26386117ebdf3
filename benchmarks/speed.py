"""Our speed beside plain DOLFINx, as ratios from one run on one core.

    python benchmarks/speed.py [steps] [wide] [window] [published] [start]

steps      a full-order step, per member of 48, on the three demos' forms
wide       that step with a factor of e on two coefficients, beside one of 2%
window     a settled window of the 48/1,200 filter beside a plain EnKF of 256, by stage, and memory
published  windows 5 to 7 of the paper's filter, whose basis has about 1,550 modes then
start      the first 20 windows beside our own full-order EnKF of 1,200
"""

import argparse
import resource
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import dolfinx_enkf as da
from smoothers import Fronts
from twin import Options, Twin, core_seconds, race

STEPS = 10  # in a window


def members_of(enkf: da.Filter, data: list) -> np.ndarray:
    """Return a filter's full-order members after it has seen some data."""
    *_, last = enkf.assimilate(data)
    return last.state.levels[0].principal.values


def steps() -> None:
    """Time members that a filter has really produced, five windows into a run."""
    import cylinder
    import reaction_diffusion

    twin = Twin(Options(windows=5))
    problems = {"quasi-geostrophic": (twin.model, twin.sensors, twin.filter.prior, None, twin.data)}
    problems["Navier-Stokes"] = cylinder.problem(windows=5)
    problems["reaction-diffusion"] = reaction_diffusion.problem(windows=5)
    print(
        f"{'step per member':20}{'unknowns':>9}{'plain ms':>10}{'ours ms':>9}{'ratio':>7}  differ"
    )
    for name, (model, sensors, prior, _, data) in problems.items():
        block = members_of(da.EnKF(model, sensors, prior, members=48), data)
        rows = model.layout.slices[0].stop
        block[rows:] = model.unwrap(model.wrap(np.zeros(model.output_size)))[rows:, None]
        plain, ours, difference = race(model, block, STEPS, plain_members=3)
        print(
            f"{name:20}{model.layout.halos[0].size:9}{1e3 * plain:10.1f}{1e3 * ours:9.3f}"
            f"{plain / ours:7.0f}  {difference:.0e}",
            flush=True,
        )


def wide() -> None:
    """Time 48 members of Fisher's equation, once the solver has settled on its way."""
    for cells, dimension in ((24, 1), (24, 2), (64, 2)):
        model, _, prior = Fronts(cells, dimension).problem
        times = model.dt * np.arange(STEPS + 1)
        seconds = []
        for std in (0.02, 1.0):
            block = np.tile(prior.mean[:, None], 48)
            block[-2:] += std * np.random.default_rng(0).standard_normal((2, 48))
            list(model.steps(block, times))
            began = time.process_time()
            for _ in range(7):
                list(model.steps(block, times))
            seconds.append((time.process_time() - began) / (7 * STEPS))
        narrow, far = 1e3 * np.array(seconds)
        print(
            f"{model.size - 2:5} unknowns: {narrow:.1f} and {far:.1f} ms, {far / narrow:.1f} times"
        )


def window(options: Options, start: Path | None) -> None:
    """Time the last 20 windows of a run."""
    twin = Twin(options)
    resident: list[float] = []
    seconds, estimates = core_seconds(noting_memory(twin.run(start), resident))
    print(f"{len(seconds)} windows in {seconds.sum():.0f} s")
    seconds = seconds[-20:].mean()
    last = estimates[-20:]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    state = twin.model.unwrap(twin.truth(options.times[-1]))
    plain = 256 * STEPS * race(twin.model, np.tile(state[:, None], 8), STEPS, plain_members=5)[0]
    print(f"windows {last[0].window} to {last[-1].window}, basis of {last[-1].basis_size}:")
    print(f"  ours {seconds:.3f} s, plain EnKF of 256 {plain:.0f} s, ratio {plain / seconds:.0f}")
    wall = sum(estimate.seconds for estimate in last)
    for stage in last[0].stage_seconds:
        share = sum(estimate.stage_seconds[stage] for estimate in last) / wall
        print(f"  {stage:18}{share:5.0%}{1e3 * share * seconds:7.0f} ms")
    quarters = ", ".join(f"{max(part):.2f}" for part in np.array_split(resident, 4))
    print(f"  peak memory {peak:.2f} GB; between windows, by quarter of the run: {quarters}")
    floors(twin, last[-1].basis_size)


def noting_memory(estimates: Iterator[da.Estimate], resident: list[float]) -> Iterator[da.Estimate]:
    """Pass the estimates on, and note the gigabytes in use after each."""
    for estimate in estimates:
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        resident.append(pages * resource.getpagesize() / 1e9)
        yield replace(estimate, _mean=None, _variance=None)  # or the list of them would grow


def floors(twin: Twin, r: int) -> None:
    """Print the time that each stage's unavoidable arithmetic takes at this core's best rate."""
    a = np.ones((1500, 1500))
    began = time.process_time()
    for _ in range(5):
        a @ a
    rate = 5 * 2 * 1500**3 / (time.process_time() - began)
    model = twin.model
    solver = twin.model.stepper.solver
    n = model.size
    whole = model.output_size
    d = twin.sensors.size
    snapshots = 48 * STEPS
    reduced = 1248
    q = min(d, 48 + r)
    kept = 3 * 48 + STEPS  # about three combinations of the steps, and each step's mean
    iterations = solver.iterations / (model.stepper.member_steps / 48)
    entries = solver._shared.inverse.cost * whole + model.problem.residual.stiffness().nnz
    flops = {
        "full order": snapshots * iterations * (2 * entries + 60 * whole),  # 60 a cell, nonlinear
        "POD": n * (4 * STEPS * snapshots + kept * (4 * r + kept)) + reduced * STEPS * r**2,
        "reduced training": 2 * n * r**2 * 6 + 24 * STEPS * 2 * r * (n + whole),
        "reduced steps": 2 * reduced * STEPS * r**2,
        "analysis": 2 * q * (2 * n * (48 + r) + 2 * d * reduced),
        "estimate": 2 * n * r**2 + 48 * entries / 2,
    }
    print(f"  floors at {rate / 1e9:.0f} Gflop/s, with {iterations:.1f} iterations a step:")
    for stage, count in flops.items():
        print(f"  {stage:18}{1e3 * count / rate:7.1f} ms")


def published() -> None:
    """Time the paper's filter while its basis is large."""
    seconds, estimates = core_seconds(Twin(Options(windows=8, as_published=True)).run())
    sizes = [estimate.basis_size for estimate in estimates[5:]]
    print(f"published filter: {seconds[5:].mean():.1f} s a window, with {sizes} modes")


def start_up() -> None:
    """Time the first 20 windows, with the compilation done beforehand."""
    list(Twin(Options(windows=3, principal=8, ancillary=(40,))).run())
    ours = core_seconds(Twin(Options(windows=20)).run())[0].sum()
    options = Options(windows=20, filter="enkf", surrogate="full", principal=1200)
    full = core_seconds(Twin(options).run())[0].sum()
    print(f"first 20 windows: 48/1,200 {ours:.1f} s, EnKF of 1,200 {full:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["steps", "window", "start"])
    parser.add_argument("--windows", type=int, default=400, help="length of the run to be timed")
    parser.add_argument("--as-published", action="store_true")
    parser.add_argument("--start", type=Path, help="go on from this --out folder of the demo")
    flags = parser.parse_args()
    if unknown := set(flags.parts) - {"steps", "wide", "window", "published", "start"}:
        parser.error(f"unknown parts: {sorted(unknown)}")
    if "window" in flags.parts:  # first, so that the peak memory is its own
        window(Options(windows=flags.windows, as_published=flags.as_published), flags.start)
    if "steps" in flags.parts:
        steps()
    if "wide" in flags.parts:
        wide()
    if "published" in flags.parts:
        published()
    if "start" in flags.parts:
        start_up()
