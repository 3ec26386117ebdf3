"""A step on large meshes beside the best plain DOLFINx loop, in processor time on one core.

    python benchmarks/large_steps.py [heat] [large] [narrow] [wide] [elastic] [growth] [setup]

heat     8 members of the 3D ground heat problem, on 15,625 nodes
large    the same on 91,125 nodes
narrow   1, 2 and 4 members beside 8
wide     the heat problem with a known conductivity, and with wider priors on it
elastic  3D viscoelasticity with an unknown stiffness field
growth   a member's cost at ten times the unknowns, in 2D and 3D, with and without a field
setup    what precedes the steps, and the memory, at ten times the unknowns (run it alone)

A plain loop assembles a member's matrix once a window, or once for all if the members share it.
It solves by conjugate gradients to 1e-10 from the last state, with each of several
preconditioners. The ratio is to the fastest of them.
"""

import argparse
import resource
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl import dot, dx, grad, inner

import dolfinx_enkf as da
import ground_heat
from ground_heat import GroundHeat

STEPS = 3  # in a window
PRECONDITIONERS = ["icc", "gamg", *["hypre"] * PETSc.Sys.hasExternalPackage("hypre")]


@dataclass
class Case:
    """A model, and its step as ``(storage + stiffness) u = storage u_n + load``."""

    model: da.Model
    members: np.ndarray
    storage: ufl.Form
    stiffness: ufl.Form
    load: ufl.Form
    field: fem.Function
    near_null_space: PETSc.NullSpace | None = None

    def ours(self, count: int = 8) -> np.ndarray:
        """Return some members' states after a window."""
        *_, last = self.model.steps(self.members[:, :count], self.model.dt * np.arange(STEPS + 1))
        return last[: self.model.layout.slices[0].stop]

    def plain(self, preconditioner: str) -> Callable[[int], np.ndarray]:
        """Return the same as a plain loop, with all that members share made beforehand."""
        bcs, size = self.model.bcs, self.model.layout.slices[0].stop
        a = fem.form(self.storage + self.stiffness)
        storage = petsc.assemble_matrix(fem.form(self.storage))
        storage.assemble()
        load = petsc.assemble_vector(fem.form(self.load))
        matrix = petsc.create_matrix(a)
        if self.near_null_space is not None:
            matrix.setNearNullSpace(self.near_null_space)
        u, right = storage.createVecs()
        lifted, walls = u.duplicate(), u.duplicate()
        petsc.set_bc(walls, bcs)
        fixed = np.concatenate([bc.dof_indices()[0] for bc in bcs])
        ksp = PETSc.KSP().create(MPI.COMM_SELF)
        ksp.setType("cg")
        ksp.getPC().setType(preconditioner)
        ksp.setTolerances(rtol=1e-10)
        ksp.setInitialGuessNonzero(True)
        ksp.setErrorIfNotConverged(True)
        ksp.setOperators(matrix)
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)

        def assemble() -> None:
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, a)
            matrix.assemble()
            load.copy(lifted)
            matrix.zeroRowsColumns(fixed, 1.0, walls, lifted)

        def window(count: int) -> np.ndarray:
            states = []
            for member in self.members.T[:count]:
                if self.model.parameters:
                    self.field.x.array[:] = np.exp(member[size:])
                    assemble()
                u.array[:] = member[:size]
                for _ in range(STEPS):
                    storage.multAdd(u, lifted, right)
                    petsc.set_bc(right, bcs)
                    ksp.solve(right, u)
                states.append(u.array.copy())
            return np.transpose(states)

        assemble()
        return window


def heat(cells: int, dimension: int = 3, spread: float = 0.5) -> Case:
    """Return the ground heat problem."""
    ground = GroundHeat(cells, dimension, spread)
    T, v, k = ufl.TrialFunction(ground.space), ufl.TestFunction(ground.space), ground.conductivity
    storage = ground_heat.CAPACITY / ground_heat.STEP * T * v * dx
    stiffness = k * dot(grad(T), grad(v)) * dx
    return Case(ground.model, ground.members(8), storage, stiffness, ground.heating * v * dx, k)


def elastic(cells: int) -> Case:
    """Return a block of soil that creeps under its own weight, with Poisson's ratio at 0.3."""
    box = mesh.create_box(MPI.COMM_SELF, [(0, 0, 0), (20, 20, 10)], [cells] * 3)
    V = fem.functionspace(box, ("Lagrange", 1, (3,)))
    modulus = fem.Function(fem.functionspace(box, ("Lagrange", 1)))
    modulus.x.array[:] = 5e7
    u, u_t, w, v = fem.Function(V), fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    step, viscosity = 3600.0, 2e10

    def work(a: Any) -> Any:
        return inner(ufl.sym(grad(a)), grad(v)) / 1.3 + 0.3 / 0.52 * ufl.div(a) * ufl.div(v)

    load = -2e4 * v[2] * dx
    base = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[2], 0))
    model = da.Model(
        viscosity * work(u_t) * dx + modulus * work(u) * dx - load,
        u,
        u_t,
        bcs=[fem.dirichletbc(np.zeros(3), base, V)],
        dt=step,
        theta=1.0,
        parameters=[da.Parameter(modulus, name="E", std=0.5, positive=True, length=5.0)],
    )
    members = ground_heat.draws(da.priors.Known(model, 0.0), 8)
    nodes = PETSc.Vec().createWithArray(V.tabulate_dof_coordinates().ravel(), bsize=3)
    rigid = PETSc.NullSpace().createRigidBody(nodes)
    storage = viscosity / step * work(w) * dx
    return Case(model, members, storage, modulus * work(w) * dx, load, modulus, rigid)


def timed(work: Callable[[int], np.ndarray], count: int, repeats: int) -> tuple[float, np.ndarray]:
    """Return the mean seconds for a member's step, and the states."""
    began = time.process_time()
    for _ in range(repeats):
        states = work(count)
    return (time.process_time() - began) / (repeats * count * STEPS), states


def settled(case: Case, count: int = 8, repeats: int = 6) -> tuple[float, np.ndarray]:
    """Time our steps after the first two windows, which compile and choose the solver."""
    timed(case.ours, count, 2)
    return timed(case.ours, count, repeats)


def race(name: str, case: Case, rounds: int = 4) -> None:
    """Print a row of the table. The rivals take turns, so that a busy host slows both alike."""
    first = timed(case.ours, 8, 1)[0]
    timed(case.ours, 8, 1)
    windows = {key: case.plain(key) for key in PRECONDITIONERS}
    rivals = {}
    for key, window in windows.items():
        window(1)
        rivals[key] = timed(window, 2, 1)[0]
    best = min(rivals, key=rivals.get)
    ours = theirs = 0.0
    for _ in range(rounds):
        seconds, states = timed(case.ours, 8, 2)
        ours += seconds / rounds
        seconds, expected = timed(windows[best], 8, 1)
        theirs += seconds / rounds
    rivals[best] = theirs
    change = np.abs(expected - case.members[: len(expected)]).max()
    differ = np.abs(states[:] - expected).max() / change
    plain = ", ".join(f"{key} {1e3 * seconds:.1f}" for key, seconds in rivals.items())
    print(
        f"{name}, {len(states)} unknowns: ours {1e3 * ours:.1f} ms a member and step "
        f"({1e3 * first:.0f} in the first window); plain {plain}; "
        f"ratio {theirs / ours:.2f}; differ by {differ:.0e} of the change",
        flush=True,
    )


def narrow() -> None:
    """Time steps of few members."""
    case = heat(24)
    seconds = {count: count * settled(case, count)[0] for count in (8, 4, 2, 1)}
    shares = ", ".join(f"{count}: {seconds[count] / seconds[8]:.2f}" for count in (1, 2, 4))
    print(f"a step of so many members, as a share of a step of 8: {shares}", flush=True)


def growth() -> None:
    """Time meshes that each have about ten times the unknowns of the last."""
    for dimension, sizes in ((2, (44, 141, 449)), (3, (9, 21, 46))):
        for spread in (0.0, 0.5):
            seconds = [settled(heat(cells, dimension, spread), 8, 2)[0] for cells in sizes]
            costs = ", ".join(
                f"{(cells + 1) ** dimension}: {1e3 * cost:.2f} ms"
                for cells, cost in zip(sizes, seconds, strict=True)
            )
            factors = " and ".join(f"{x:.1f}" for x in np.divide(seconds[1:], seconds[:-1]))
            print(f"{dimension}D, spread {spread}: {costs}; factors {factors}", flush=True)


def setup() -> None:
    """Time all that a run does once. The first, tiny mesh takes the compilation."""
    peaks, seconds = [], []
    for cells in (3, 20, 44):
        clock = [time.process_time()]
        ground = GroundHeat(cells)
        clock.append(time.process_time())
        assert ground.sensors.size
        clock.append(time.process_time())
        members = ground.members(8)
        clock.append(time.process_time())
        list(ground.model.steps(members, ground_heat.STEP * np.arange(STEPS + 1)))
        seconds.append(np.diff([*clock, time.process_time()]))
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
    names = "mesh and model", "sensors", "priors and 8 draws", "first window"
    rows = [*zip(names, *seconds[1:], strict=True), ("added GB", *np.subtract(peaks[1:], peaks[0]))]
    print(f"{'nodes':20}{21**3:8}{45**3:8}  factor")
    for name, small, large in rows:
        print(f"{name:20}{small:8.2f}{large:8.2f}{large / small:8.1f}", flush=True)


def wide() -> None:
    """Race with other priors on the conductivity."""
    for spread in (0.0, 1.0, 2.0):
        race(f"heat, spread {spread}", heat(24, 3, spread))
    race("heat in 2D, spread 0.5", heat(157, 2))


PARTS = {
    "setup": setup,
    "heat": lambda: race("heat", heat(24), 12),  # long enough for the choice to be made again
    "large": lambda: race("heat", heat(44), 3),
    "narrow": narrow,
    "wide": wide,
    "elastic": lambda: race("elasticity", elastic(20), 2),
    "growth": growth,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parts = parser.parse_args().parts
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown parts: {sorted(unknown)}")
    for part in parts:
        PARTS[part]()
