"""What the user states, checked: the plate, its parts, values, conditions and goals."""
