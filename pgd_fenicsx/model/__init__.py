"""What the user states: the plate, its parts, the problem and its goals."""
