"""Refuses numbers that carry a unit or a mask, which numpy would strip without a word."""

from typing import Any

import numpy as np

from pgd_fenicsx.errors import ProblemError

# Where pint, unyt, quantities, astropy, openmm, brian2 and their like keep a quantity's unit.
_ATTRIBUTES = ("units", "unit", "dimensionality", "dimensions")


def require_plain(name: str, value: Any) -> None:
    """Raise a ProblemError if a value, or an item of nested lists, has a unit or is masked."""
    if type(value) in (float, int, np.float64):
        return
    for attribute in _ATTRIBUTES:
        unit = getattr(value, attribute, None)
        if unit is not None and not (isinstance(unit, str) and not unit):
            raise ProblemError(
                f"{name} carries a unit ({unit}), and units are not converted. Give plain numbers "
                "in one system of units, such as SI: quantity.to_base_units().magnitude in pint, "
                "quantity.si.value in astropy, quantity.in_mks().value in unyt."
            )
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ProblemError(f"{name} has masked entries. Fill them, or leave them out.")
    if isinstance(value, list | tuple):
        for item in value:
            require_plain(name, item)
    elif isinstance(value, np.ndarray) and value.dtype == object:
        require_plain(name, value.tolist())
