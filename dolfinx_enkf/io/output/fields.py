"""The mean and the standard deviation as a time series that ParaView opens.

DOLFINx's writers cannot go on with a series, and a kill leaves their files unreadable. meshio does
not escape the names that it writes into XML.
"""

import base64
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from dolfinx_enkf.filters.estimate import Estimate
from dolfinx_enkf.io.output.nodes import Nodes
from dolfinx_enkf.parallel import Array, Groups
from dolfinx_enkf.pde.discretisation import Discretisation
from dolfinx_enkf.pde.fields import has_point_values
from dolfinx_enkf.storage.files import append, write_whole

INDEX = "fields.pvd"
FOLDER = "fields"
_HEAD = b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
_TAIL = b"</Collection>\n</VTKFile>\n"
_TYPES = {"f": "Float64", "i": "Int64", "u": "UInt8"}


class FieldSeries:
    """Writes a file for each time, and an index that only ever names whole files."""

    def __init__(self, out: Path, on_mesh: Discretisation, groups: Groups) -> None:
        self._out = out
        self._on_mesh = on_mesh
        self._groups = groups
        own = on_mesh.by_name(np.zeros(on_mesh.layout.output_slices[-1].stop))
        unknown = [p for p in on_mesh.layout.parameters if p.is_field]
        spaces = [x.function_space for x in (*own.values(), *(p.coefficient for p in unknown))]
        names = [*own, *(parameter.name for parameter in unknown)]
        if len(set(names)) < len(names) or not all(name.isprintable() for name in names):
            raise ValueError(f"the fields' names must be printable and all different, got {names}")
        self._spaces = {
            name: space
            for name, space in zip(names, spaces, strict=True)
            if not space.ufl_element().has_custom_quadrature
        }
        if not self._spaces:  # fields at quadrature points have no values at nodes
            return
        root = groups.mesh.allreduce(groups.mesh.rank if groups.world.rank == 0 else 0)
        self._nodes = Nodes(list(self._spaces.values()), root)
        self._mesh_text = _mesh_text(self._nodes) if groups.world.rank == 0 else ""

    def add(self, estimate: Estimate, parameters: Mapping[str, tuple[Any, Any]]) -> None:
        """Write an estimate's fields. Call it on all ranks."""
        if not self._spaces:
            return
        means, stds = map(self._on_mesh.by_name, estimate.outputs)
        moments = {**parameters, **{name: (means[name], stds[name]) for name in means}}
        arrays = {}
        for name, space in self._spaces.items():
            mean, std = moments[name]
            arrays[f"{name}_mean"] = self._nodes.values(mean)
            if has_point_values(space):
                arrays[f"{name}_std"] = self._nodes.values(std).clip(0)
        self._groups.agreed(lambda: self._write(estimate.window, estimate.time, arrays))

    def _write(self, window: int, time: float, arrays: Mapping[str, Array]) -> None:
        data = "".join(_data_array(name, _for_glyphs(values)) for name, values in arrays.items())
        sizes = (
            f'NumberOfPoints="{len(self._nodes.points)}" NumberOfCells="{len(self._nodes.cells)}"'
        )
        text = (
            '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="UnstructuredGrid" version="1.0"'
            ' byte_order="LittleEndian" header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
            f"<UnstructuredGrid>\n<Piece {sizes}>\n{self._mesh_text}"
            f"<PointData>\n{data}</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"
        )
        (self._out / FOLDER).mkdir(exist_ok=True)
        write_whole(self._out / _file_name(window), text.encode())
        if not (self._out / INDEX).exists():
            write_whole(self._out / INDEX, _HEAD + _TAIL)
        append(self._out / INDEX, _entry(window, time), _TAIL)


def keep_fields(out: Path, times: Mapping[int, float]) -> None:
    """Keep the fields of the given windows, and remove the others."""
    kept = {window: time for window, time in times.items() if (out / _file_name(window)).exists()}
    if kept:
        write_whole(out / INDEX, _HEAD + b"".join(map(_entry, kept, kept.values())) + _TAIL)
    else:
        (out / INDEX).unlink(missing_ok=True)
    for path in (out / FOLDER).glob("window_*.vtu*"):
        number = path.name.removeprefix("window_").partition(".")[0]
        if number.isdecimal() and int(number) not in kept:
            path.unlink()


def _file_name(window: int) -> str:
    return f"{FOLDER}/window_{window:06d}.vtu"


def _entry(window: int, time: float) -> bytes:
    return f'<DataSet timestep="{float(time)!r}" file="{_file_name(window)}"/>\n'.encode()


def _for_glyphs(values: Array) -> Array:
    """ParaView takes only arrays with three components for vectors."""
    return np.pad(values, ((0, 0), (0, 1))) if values.shape[1] == 2 else values


def _mesh_text(nodes: Nodes) -> str:
    count, corners = nodes.cells.shape
    cells = {
        "connectivity": nodes.cells.ravel().astype(np.int64),
        "offsets": corners * np.arange(1, count + 1, dtype=np.int64),
        "types": np.full(count, nodes.vtk_type, dtype=np.uint8),
    }
    return (
        f"<Points>\n{_data_array('points', nodes.points.astype(float))}</Points>\n"
        f"<Cells>\n{''.join(map(_data_array, cells, cells.values()))}</Cells>\n"
    )


def _data_array(name: str, values: np.ndarray) -> str:
    raw = values.astype(values.dtype.newbyteorder("<")).tobytes()
    packed = zlib.compress(raw, 1)
    header = np.array([1, len(raw), len(raw), len(packed)], dtype="<u8").tobytes()
    width = values.size // len(values)
    components = f' NumberOfComponents="{width}"' if width > 1 else ""
    return (
        f'<DataArray type="{_TYPES[values.dtype.kind]}" Name={quoteattr(name)}{components}'
        f' format="binary">{(base64.b64encode(header) + base64.b64encode(packed)).decode()}'
        "</DataArray>\n"
    )
