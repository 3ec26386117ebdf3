"""Turn a linear or bilinear form into C++ that assembles it for several members at a time.

FFCx lowers the form as it would for DOLFINx. Only the types differ: what depends on a coefficient
is a SIMD vector across members, and the geometry stays scalar.
"""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import basix
import ffcx.options
import numpy as np
import ufl
from ffcx.analysis import analyze_ufl_objects
from ffcx.codegeneration import lnodes
from ffcx.codegeneration.backend import FFCXBackend
from ffcx.codegeneration.C.formatter import Formatter
from ffcx.codegeneration.integral_generator import IntegralGenerator
from ffcx.ir.representation import compute_ir

from dolfinx_enkf.pde.kernels.jit import NoFastPath

SIDES = {"cell": 1, "exterior_facet": 1, "interior_facet": 2}
_MOST_OUTPUTS = 2**15

_KERNEL = """
extern "C" void {name}(int64_t entities, int64_t m, const int *inputs, const int *outputs,
    const double *geometry, const int *facets, const uint8_t *permutations,
    const double *weights, const double *c, const double **data, double *out) {{
  for (int64_t e = 0; e < entities; ++e) {{
    const int *in = inputs + e * {inputs}, *to = outputs + e * {outputs};
    const int *entity_local_index = facets + e * {sides};
    const uint8_t *quadrature_permutation = permutations + e * {sides};
    double coordinate_dofs[{coordinates}];
    memcpy(coordinate_dofs, geometry + e * {coordinates}, sizeof coordinate_dofs);
    for (int64_t j = 0; j < m; j += LANES) {{
      lanes w[{inputs}], A[{outputs}] = {{}};
      {gather}
      {{
{body}
      }}
      for (int i = 0; i < {outputs}; ++i)
        if (to[i] >= 0) *(lanes *)(out + to[i] * m + j) += weights[e] * A[i];
    }}
  }}
}}
"""
_GATHER = "for (int i = {start}; i < {end}; ++i) w[i] = {value};"


class Generated(NamedTuple):
    """C++ source and its cache key, its functions by kind and subdomain, and what they read."""

    source: str
    key: str
    functions: dict[tuple[str, int], list[str]]
    coefficients: list[Any]


class _LaneFormatter(Formatter):
    def __call__(self, node: Any) -> str:
        if isinstance(node, lnodes.Conditional):
            return f"choose({self(node.condition)}, {self(node.true)}, {self(node.false)})"
        if isinstance(node, lnodes.VariableDecl):
            if not isinstance(node.value, lnodes.LiteralFloat | lnodes.LiteralInt):
                value = self(node.value)
                if node.symbol.dtype in (lnodes.DataType.SCALAR, lnodes.DataType.REAL):
                    value = f"1.0 * ({value})"
                return f"auto {self(node.symbol)} = {value};\n"
            if node.symbol.dtype == lnodes.DataType.SCALAR:
                return f"lanes {self(node.symbol)} = spread({self(node.value)});\n"
        if isinstance(node, lnodes.Assign) and node.lhs.dtype == lnodes.DataType.SCALAR:
            return f"{self(node.lhs)} = spread({self(node.rhs)});\n"
        return str(vars(Formatter)["__call__"].__get__(self, Formatter)(node))

    def _dtype_to_name(self, dtype: Any) -> str:
        return "lanes" if dtype == lnodes.DataType.SCALAR else str(super()._dtype_to_name(dtype))


def generate(form: ufl.Form, varying: Collection[Any]) -> Generated:
    """Generate kernels in which the ``varying`` coefficients differ from member to member."""
    options = ffcx.options.get_options({"scalar_type": "float64"})
    ir = compute_ir(analyze_ufl_objects([form], np.float64), {}, "", options, False)
    (layout,) = ir.forms
    coefficients = [form.coefficients()[i] for i in layout.original_coefficient_positions]
    mesh = form.arguments()[0].ufl_function_space().mesh
    nodes = mesh.geometry.dofmaps[0].shape[1]
    source = ""
    names: dict[str, list[str]] = {}
    shapes = set(basix.cell.subentity_types(mesh.basix_cell())[-2])
    for integral in ir.integrals:
        kind = integral.expression.integral_type
        if kind not in SIDES or (kind != "cell" and len(shapes) > 1):
            raise NoFastPath(f"it has {kind} integrals of a kind that the kernels do not cover")
        outputs = math.prod(SIDES[kind] * one.ufl_element().dim for one in form.arguments())
        if outputs > _MOST_OUTPUTS:
            raise NoFastPath("its element matrices are too large for the stack")
        gather = []
        end = 0
        for k, coefficient in enumerate(coefficients):
            start = end
            end = end + SIDES[kind] * coefficient.ufl_element().dim
            own = any(coefficient is other for other in varying)
            value = (
                f"*(const lanes *)(data[{k}] + in[i] * m + j)"
                if own
                else f"spread(data[{k}][in[i]])"
            )
            gather.append(_GATHER.format(start=start, end=end, value=value))
        # FFCx files a custom rule on facets under the shape of the cell, in a kernel of its own.
        for shape in sorted({shape for shape, _ in integral.expression.integrand}):
            generator = IntegralGenerator(integral, FFCXBackend(integral, options))
            name = f"assemble_{sum(map(len, names.values()))}"
            names.setdefault(integral.expression.name, []).append(name)
            source += _KERNEL.format(
                name=name,
                inputs=end,
                outputs=outputs,
                sides=SIDES[kind],
                coordinates=3 * nodes * SIDES[kind],
                gather="\n      ".join(gather),
                body=_LaneFormatter("float64")(generator.generate(shape)),
            )
    # A subdomain has several kernels if it shares some of its terms with other subdomains.
    functions: dict[tuple[str, int], list[str]] = {}
    for kind, subdomains in layout.subdomain_ids.items():
        for subdomain, name in zip(subdomains, layout.integral_names[kind], strict=True):
            functions.setdefault((kind, subdomain), []).extend(names[name])
    # FFCx orders its declarations differently in each process, so the source cannot be the key.
    mask = [any(coefficient is other for other in varying) for coefficient in coefficients]
    origin = Path(__file__).read_text(), ffcx.__version__, sorted(options.items())
    return Generated(
        source, repr((form.signature(), mask, functions, origin)), functions, coefficients
    )
