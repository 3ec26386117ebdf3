"""Mesh a channel with a cylinder in it: ``python meshes/make_cylinder.py``. Needs ``gmsh``.

It writes ``cylinder.msh``, and the same mesh and tags as ``cylinder.xdmf``, which DOLFINx reads
without Gmsh. Facets are tagged 1 on the inlet, 2 on the outlet, 3 on the walls and 4 on the
cylinder.
"""

from pathlib import Path

from mpi4py import MPI

import gmsh
from dolfinx import io
from dolfinx.io.gmsh import model_to_mesh

LENGTH, HEIGHT, CENTRE, RADIUS = 1.6, 0.41, 0.2, 0.05
FINE, COARSE = 0.015, 0.05  # cell sizes on the cylinder and at the channel's corners

gmsh.initialize()
geo = gmsh.model.geo
corners = [(0, 0), (LENGTH, 0), (LENGTH, HEIGHT), (0, HEIGHT)]
box = [geo.addPoint(x, y, 0, COARSE) for x, y in corners]
bottom, outlet, top, inlet = sides = [geo.addLine(box[i], box[(i + 1) % 4]) for i in range(4)]
centre = geo.addPoint(CENTRE, CENTRE, 0)
compass = [(RADIUS, 0), (0, RADIUS), (-RADIUS, 0), (0, -RADIUS)]
rim = [geo.addPoint(CENTRE + x, CENTRE + y, 0, FINE) for x, y in compass]
arcs = [geo.addCircleArc(rim[i], centre, rim[(i + 1) % 4]) for i in range(4)]
fluid = geo.addPlaneSurface([geo.addCurveLoop(sides), geo.addCurveLoop(arcs)])
geo.synchronize()

gmsh.model.addPhysicalGroup(2, [fluid], 1, "fluid")
boundaries = {"inlet": [inlet], "outlet": [outlet], "walls": [bottom, top], "cylinder": arcs}
for tag, (name, curves) in enumerate(boundaries.items(), start=1):
    gmsh.model.addPhysicalGroup(1, curves, tag, name)
gmsh.model.mesh.generate(2)

here = Path(__file__).parent
gmsh.write(str(here / "cylinder.msh"))
data = model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=2)
data.mesh.name, data.facet_tags.name = "mesh", "facets"
with io.XDMFFile(MPI.COMM_SELF, here / "cylinder.xdmf", "w", io.XDMFFile.Encoding.ASCII) as file:
    file.write_mesh(data.mesh)
    file.write_meshtags(data.facet_tags, data.mesh.geometry)
gmsh.finalize()
