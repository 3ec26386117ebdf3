"""Assemble a linear form for a whole block of members."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_enkf.parallel import Array, Indices
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.codegen import SIDES, generate
from dolfinx_enkf.pde.kernels.entries import Entries
from dolfinx_enkf.pde.kernels.jit import NoFastPath, compile_form, compile_library
from dolfinx_enkf.pde.solvers.linear import cell_dofs, local_size


class BlockForm(Protocol):
    """A linear form whose ``varying`` coefficients take a different value for each member."""

    def add(self, inputs: Sequence[Array | None], out: Array, count: int) -> None:
        """Add this rank's contributions to ``out``.

        Args:
            inputs: A padded block for each varying coefficient, or ``None`` if it is not used.
            out: A padded block.
            count: How many columns are not padding.
        """


class PlainForm:
    """DOLFINx's own assembly, one member after another."""

    def __init__(self, form: ufl.Form, varying: Sequence[fem.Function]) -> None:
        self.form = compile_form(form)
        self._varying = varying

    def add(self, inputs: Sequence[Array | None], out: Array, count: int) -> None:
        vector = np.empty(len(out))
        for column in range(count):
            for function, block in zip(self._varying, inputs, strict=True):
                if block is not None:
                    function.x.array[:] = block[:, column]
            vector.fill(0.0)
            fem.assemble_vector(vector, self.form)
            out[:, column : column + 1 if column < count - 1 else None] += vector[:, None]


@dataclass(frozen=True)
class _Entities:
    """The cells or facets of one integral. Every array has a row for each of them."""

    inputs: tuple[np.ndarray, ...]
    outputs: np.ndarray
    geometry: np.ndarray
    facets: np.ndarray
    permutations: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls,
        read: Sequence[fem.FunctionSpace],
        test: fem.FunctionSpace,
        found: np.ndarray,
        permuted: bool,
    ) -> "_Entities":
        """Gather the data of ``found``, which holds a cell and a facet for each entity and side."""
        mesh = test.mesh
        cells = found[:, :, 0]
        facets = found[:, :, -1]
        permutations = np.zeros(cells.shape, dtype=np.uint8)
        if permuted:
            mesh.topology.create_entity_permutations()
            table = mesh.topology.get_facet_permutations().reshape(-1, mesh.ufl_cell().num_facets)
            permutations = table[cells, facets]
        return cls(
            tuple(_rows(space, cells) for space in read),
            _rows(test, cells),
            np.ascontiguousarray(mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]),
            np.array(facets, dtype=np.int32, order="C"),
            np.ascontiguousarray(permutations),
            np.ones(len(cells)),
        )

    def take(self, chosen: Indices) -> "_Entities":
        rest = (getattr(self, field.name)[chosen] for field in dataclasses.fields(self)[1:])
        return _Entities(tuple(rows[chosen] for rows in self.inputs), *rest)


class LaneForm:
    """Compiled assembly, with SIMD lanes across the members.

    Each subdomain has its entities and a list of kernels. The form can be restricted to some of
    its cells and facets, with weights, for hyper-reduction.
    """

    def __init__(
        self,
        kernels: Sequence[Sequence[Any]],
        entities: Sequence[_Entities],
        sources: Sequence[int | fem.Function],
        constants: Sequence[fem.Constant],
    ) -> None:
        self._kernels = kernels
        self._entities = entities
        self._sources = sources
        self._constants = constants
        self._inputs = [np.hstack(e.inputs).astype(np.int32) for e in entities]
        self.size = sum(len(e.weights) for e in entities)

    @classmethod
    def compile(
        cls, form: ufl.Form, varying: Sequence[fem.Function], domains: fem.Form
    ) -> "LaneForm":
        """Generate kernels for ``form``, over the cells and facets that ``domains`` covers.

        Raises:
            NoFastPath: If the form is of a kind that the kernels do not cover.
        """
        test = form.arguments()[0].ufl_function_space()
        spaces = [test, *(c.function_space for c in form.coefficients())]
        if any(space.element.needs_dof_transformations for space in spaces):
            raise NoFastPath("an element's basis depends on the orientation of the cell")
        try:
            code = generate(form, varying)
        except NoFastPath:
            raise
        except Exception as error:  # the generator leans on FFCx's internals
            raise NoFastPath(f"no kernel could be generated for it ({error!r})") from error
        library = compile_library(code.source, code.key)
        spaces_read = [c.function_space for c in code.coefficients]
        kernels = []
        entities = []
        for (kind, subdomain), found in integration_domains(domains).items():
            # A derivative may lack an integral, but numbers its entities as the form does.
            names = code.functions.get((kind, subdomain), [])
            kernels.append([getattr(library, name) for name in names])
            permuted = kind != "cell" and domains._cpp_object.needs_facet_permutations
            entities.append(_Entities.of(spaces_read, test, found, permuted))
        slots = {id(function): slot for slot, function in enumerate(varying)}
        sources = [slots.get(id(c), c) for c in code.coefficients]
        return cls(kernels, entities, sources, form.constants())

    def add(self, inputs: Sequence[Array | None], out: Array, count: int) -> None:
        for number, entities in enumerate(self._entities):
            self._run(number, inputs, entities.outputs, out)

    def by_entity(
        self, inputs: Sequence[Array | None], columns: int
    ) -> list[tuple[Indices, Array]]:
        """Return, for each integral, every entity's output rows and its contributions to them."""
        results = []
        for number, entities in enumerate(self._entities):
            rows = entities.outputs
            out = blocks.zeros(rows.size, columns)
            self._run(number, inputs, np.arange(rows.size, dtype=np.int32), out)
            results.append((rows, out.reshape(*rows.shape, columns)))
        return results

    def restricted(self, chosen: Indices, weights: Array) -> "LaneForm":
        """Return the weighted sum over some entities, numbered through the integrals in turn."""
        entities = []
        start = 0
        for whole in self._entities:
            mine = (start <= chosen) & (chosen < start + len(whole.weights))
            some = whole.take(chosen[mine] - start)
            entities.append(dataclasses.replace(some, weights=weights[mine]))
            start += len(whole.weights)
        return LaneForm(self._kernels, entities, self._sources, self._constants)

    def into(self, entries: Entries) -> "LaneForm":
        """Return a bilinear form as one that adds to a block with a row for each entry."""
        entities = []
        for e in self._entities:
            places = entries.places(e.outputs[:, :, None], e.outputs[:, None, :])
            entities.append(dataclasses.replace(e, outputs=places))
        return LaneForm(self._kernels, entities, self._sources, self._constants)

    def rows_read(self, slot: int) -> Indices:
        """Return the rows of a varying coefficient that the entities read."""
        columns = [k for k, source in enumerate(self._sources) if _is(source, slot)]
        rows = [e.inputs[k].ravel() for e in self._entities for k in columns]
        return np.unique(np.concatenate([np.empty(0, np.int32), *rows]))

    def rows_written(self) -> Indices:
        """Return the rows of the result that the entities add to."""
        return np.unique(np.concatenate([e.outputs.ravel() for e in self._entities]))

    def renumbered(self, read: Sequence[Indices], written: Indices) -> "LaneForm":
        """Return this form for blocks that hold only the given sorted rows.

        Contributions to rows that are not ``written`` are discarded.
        """
        entities = []
        for e in self._entities:
            inputs = tuple(
                np.searchsorted(read[source], rows) if isinstance(source, int) else rows
                for source, rows in zip(self._sources, e.inputs, strict=True)
            )
            outputs = np.where(np.isin(e.outputs, written), np.searchsorted(written, e.outputs), -1)
            entities.append(dataclasses.replace(e, inputs=inputs, outputs=outputs.astype(np.int32)))
        return LaneForm(self._kernels, entities, self._sources, self._constants)

    def _run(
        self, number: int, inputs: Sequence[Array | None], outputs: Indices, out: Array
    ) -> None:
        e = self._entities[number]
        data: Any = [inputs[s] if isinstance(s, int) else s.x.array for s in self._sources]
        constants = np.concatenate([[], *(np.ravel(c.value) for c in self._constants)])
        for kernel in self._kernels[number]:
            blocks.call(
                kernel,
                len(e.weights),
                out.shape[1],
                self._inputs[number],
                outputs,
                e.geometry,
                e.facets,
                e.permutations,
                e.weights,
                constants,
                blocks.addresses(data),
                out,
            )


def integration_domains(form: fem.Form) -> dict[tuple[str, int], np.ndarray]:
    """Return, by kind of integral and subdomain, a cell and a facet for each entity and side."""
    found = {}
    ufcx = form.ufcx_form
    for kind, sides in SIDES.items():
        integral_type = fem.IntegralType[kind]
        first, end = (ufcx.form_integral_offsets[integral_type.value + i] for i in (0, 1))
        for i in range(end - first):
            entities = form._cpp_object.domains(integral_type, i)
            shape = -1, sides, 1 if kind == "cell" else 2
            found[kind, ufcx.form_integral_ids[first + i]] = entities.reshape(shape)
    return found


def _is(source: int | fem.Function, slot: int) -> bool:
    return isinstance(source, int) and source == slot


def _rows(space: fem.FunctionSpace, cells: np.ndarray) -> np.ndarray:
    dofs = cell_dofs(space)
    return dofs[cells].reshape(len(cells), cells.shape[1] * dofs.shape[1]).astype(np.int32)


def assemble_vector(form: fem.Form) -> Array:
    """Return this rank's contributions to a linear form."""
    vector = np.zeros(local_size(form.function_spaces[0]))
    fem.assemble_vector(vector, form)
    return vector
