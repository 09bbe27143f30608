"""Descriptions of parts of a plate. `None` means all."""

import numbers
from dataclasses import dataclass, fields

from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Name


@dataclass(frozen=True, repr=False)
class Part:
    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            if value is None or isinstance(value, str):
                continue
            if item.name == "layer" or not isinstance(value, numbers.Integral):
                kind = "a name" if item.name == "layer" else "a name or a tag number"
                raise ProblemError(
                    f"The {item.name} of a {type(self).__name__} must be {kind}, not {value!r}."
                )
            object.__setattr__(self, item.name, int(value))

    def __repr__(self) -> str:
        given = (f"{key}={value!r}" for key, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"


@dataclass(frozen=True, repr=False)
class Volume(Part):
    """The volume above a region, within a layer."""

    region: Name | None = None
    layer: str | None = None


@dataclass(frozen=True, repr=False)
class Top(Part):
    """The top face, above a region."""

    region: Name | None = None


@dataclass(frozen=True, repr=False)
class Bottom(Part):
    """The bottom face, below a region."""

    region: Name | None = None


@dataclass(frozen=True, repr=False)
class Side(Part):
    """A side of the plate, within a layer."""

    name: Name | None = None
    layer: str | None = None
