"""Reading meshes, and finding places and points in them. Needs no DOLFINx."""

from app.fem.meshes.data import MAX_CELLS, Group, MeshData
from app.fem.meshes.loading import load_mesh, mesh_files
from app.fem.meshes.mapping import quadrature
from app.fem.meshes.places import select, select_any, select_cells
from app.fem.meshes.points import boundary_distance, locate, nearest_gauss_point

__all__ = [
    "MAX_CELLS",
    "Group",
    "MeshData",
    "boundary_distance",
    "load_mesh",
    "locate",
    "mesh_files",
    "nearest_gauss_point",
    "quadrature",
    "select",
    "select_any",
    "select_cells",
]
