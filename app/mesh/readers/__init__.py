"""One file for each format of mesh file. `app.mesh.loading.READERS` is their table."""
