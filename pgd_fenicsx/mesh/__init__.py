"""The two meshes of a plate: their cells, labels and refinement. No physics lives here."""
