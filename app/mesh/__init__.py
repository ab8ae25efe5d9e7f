"""Reading and refining meshes, and finding places and points in them. Needs no DOLFINx."""

from app.mesh.data import MAX_CELLS, Group, MeshData
from app.mesh.loading import load_mesh, mesh_files, mesher_files, split_cells
from app.mesh.mapping import quadrature
from app.mesh.places import bounds, select, select_any, select_cells
from app.mesh.points import boundary_distance, locate, nearest_gauss_point
from app.mesh.readers.msh import write_msh

__all__ = [
    "MAX_CELLS",
    "Group",
    "MeshData",
    "boundary_distance",
    "bounds",
    "load_mesh",
    "locate",
    "mesh_files",
    "mesher_files",
    "nearest_gauss_point",
    "quadrature",
    "select",
    "select_any",
    "select_cells",
    "split_cells",
    "write_msh",
]
