"""Descriptions of parts of a plate. `None` means all."""

import numbers
from dataclasses import dataclass, fields

from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Name


@dataclass(frozen=True, repr=False)
class Part:
    """A part of the solid, of its surface or of an interface. No part includes void."""

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            if value is None or isinstance(value, str):
                continue
            is_layer = item.name not in ("region", "name")
            if is_layer or not isinstance(value, numbers.Integral):
                kind = "a layer's name" if is_layer else "a name or a tag number"
                raise ProblemError(
                    f"The {item.name} of a {type(self).__name__} must be {kind}, not {value!r}."
                )
            object.__setattr__(self, item.name, int(value))

    def __repr__(self) -> str:
        given = (f"{key}={value!r}" for key, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"


@dataclass(frozen=True, repr=False)
class Volume(Part):
    """The solid over a region, within a layer."""

    region: Name | None = None
    layer: str | None = None


@dataclass(frozen=True, repr=False)
class Top(Part):
    """The exposed faces that look up, over a region, that belong to a layer."""

    region: Name | None = None
    layer: str | None = None


@dataclass(frozen=True, repr=False)
class Bottom(Part):
    """The exposed faces that look down, over a region, that belong to a layer."""

    region: Name | None = None
    layer: str | None = None


@dataclass(frozen=True, repr=False)
class Side(Part):
    """The exposed vertical faces of a layer. Without a name, the walls of footprints too."""

    name: Name | None = None
    layer: str | None = None


@dataclass(frozen=True, repr=False)
class Interface(Part):
    """Where two neighbouring layers touch, over a region."""

    lower: str
    upper: str
    region: Name | None = None
