"""The guaranteed bounds, and where on the two meshes they come from."""
