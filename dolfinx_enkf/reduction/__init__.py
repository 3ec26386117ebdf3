"""The numerics of the POD, of Galerkin models, and of the transfer between meshes."""
