"""Files: meshes in, solutions out and back."""
