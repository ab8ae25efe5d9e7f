"""How often the interval for the part itself holds the answer, on coarse meshes and good ones."""
