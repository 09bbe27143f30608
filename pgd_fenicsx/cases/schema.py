"""The keys of a case file, and the checks that need no plate."""

import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Self, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError, model_validator

from pgd_fenicsx.cases.case import METRES
from pgd_fenicsx.cases.syntax import read_toml
from pgd_fenicsx.cases.text import MAX_LAYERS, MAX_NUMBER, MAX_UNITS, quoted, unknown
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.options import Options

FACES = "top", "bottom", "side"


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= MAX_NUMBER


def _is_row(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(_is_number, value))


def _is_array(value: Any) -> bool:
    """Whether a value is a list of numbers, or a list of such lists of one length."""
    if not isinstance(value, list) or _is_row(value):
        return _is_row(value)
    return all(map(_is_row, value)) and len(set(map(len, value))) == 1


def _is_conductivity(value: Any) -> bool:
    """Whether a value is a positive number or diagonal, or a symmetric positive definite matrix."""
    if not (_is_number(value) or _is_array(value)):
        return False
    k = np.array(value, dtype=float)
    if k.ndim < 2:
        return bool((k > 0).all())
    return k.shape == k.T.shape and np.allclose(k, k.T, atol=0) and np.linalg.eigvalsh(k)[0] > 0


def _is_name(value: Any) -> bool:
    # Persian, Indic scripts and emoji need the two joiners, which Python calls unprintable.
    shown = re.sub("[\xa0\u200c\u200d]", " ", value) if isinstance(value, str) else ""
    return bool(shown) and shown.isprintable()


def _is_group(value: Any) -> bool:
    return _is_name(value) or type(value) is int


def _must_be(wanted: str, test: Callable[[Any], bool]) -> PlainValidator:
    def check(value: Any) -> Any:
        if type(value) in (int, float) and abs(value) > MAX_NUMBER:
            raise ValueError(f"must be at most {MAX_NUMBER:g} in size, not {quoted(value)}.")
        if not test(value):
            raise ValueError(f"must be {wanted}, not {quoted(value)}.")
        return value

    return PlainValidator(check)


def _choice(kind: str, *choices: str) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        if value not in choices:
            raise ValueError(unknown(kind, value, choices))
        return value

    return check


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) and value else [value]


def _faces(value: Any) -> list[str]:
    return list(dict.fromkeys(map(_choice("face", *FACES), _listed(value))))


def _length_unit(value: Any) -> str:
    return _choice("unit of length", *METRES)("um" if value in ("µm", "μm") else value)


Number = Annotated[float, _must_be("a finite number, with no quotes or unit", _is_number)]
Positive = Annotated[float, _must_be("a positive number", lambda v: _is_number(v) and v > 0)]
NotNegative = Annotated[float, _must_be("a number, 0 or more", lambda v: _is_number(v) and v >= 0)]
Numbers = Annotated[
    Any, _must_be("a number or a list of numbers", lambda v: _is_number(v) or _is_array(v))
]
Conductivity = Annotated[
    Any,
    _must_be(
        "a positive number, a list of them by axis, or a symmetric positive definite matrix",
        _is_conductivity,
    ),
]
Name = Annotated[str, _must_be("a name in quotes, on one line", _is_name)]
Group = Annotated[str | int, _must_be("a name or a tag number", _is_group)]
Footprint = Annotated[
    Any, _must_be("a region's name, or a list of them", lambda v: all(map(_is_group, _listed(v))))
]
TwoLayers = Annotated[
    list[str],
    _must_be("two layers' names", lambda v: len(_listed(v)) == 2 and all(map(_is_name, v))),
]
Direction = Annotated[
    Any, _must_be('"x", "y", "z" or a vector', lambda v: v in ("x", "y", "z") or _is_row(v))
]
Face = Annotated[str, PlainValidator(_choice("face", *FACES))]
PartKind = Annotated[str, PlainValidator(_choice("kind of part", "volume", *FACES, "interface"))]
LengthUnit = Annotated[str, PlainValidator(_length_unit)]


def _shape(value: Any) -> Any:
    """A plain shape, or a table of the `shapes` that are joined and the `holes` cut from them."""
    plain = [value]
    if isinstance(value, dict):
        for key in value:
            _choice("key", "shapes", "holes")(key)
        plain = [*_listed(value.get("shapes")), *_listed(value.get("holes") or [[0]])]
    if not all(map(_is_array, plain)):
        raise ValueError(
            "must be [x0, y0, x1, y1], a list of points, { shapes = [...], holes = [...] } with "
            f"lists of those, or [x0, x1] in 2D, not {quoted(value)}."
        )
    return value


Shape = Annotated[Any, PlainValidator(_shape)]


class Table(BaseModel):
    """A table of the file, in which an unknown key is a mistake."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    def given(self, *keys: str) -> list[str]:
        """Those of some keys that the table has."""
        return [key for key in keys if key in self.model_fields_set]

    def require_one(self, *keys: str) -> None:
        if len(given := self.given(*keys)) != 1:
            both = f", not {' and '.join(given)} together" if given else ""
            raise ValueError(f"give one of {', '.join(keys)}{both}.")


class LayerTable(Table):
    name: Name
    thickness: Positive
    conductivity: Conductivity = None
    footprint: Footprint = None
    cells: int = Field(1, ge=1, le=10_000)


class Located(Table):
    """A table that applies to a part of the plate."""

    region: Group | None = None
    layer: Name | None = None


class MaterialTable(Located):
    conductivity: Conductivity


class ContactTable(Table):
    between: TwoLayers
    region: Group | None = None
    resistance: NotNegative


class SourceTable(Located):
    between: TwoLayers | None = None
    power: Number | None = None
    density: Number | None = None

    @model_validator(mode="after")
    def _has_one_amount(self) -> Self:
        self.require_one("power", "density")
        return self


class BoundaryTable(Located):
    face: Annotated[list[str], PlainValidator(_faces)]
    side: Group | None = None
    temperature: Number | None = None
    h: NotNegative | None = None
    ambient: Number = 0.0
    flux: Number = 0.0
    power: Number | None = None

    @model_validator(mode="after")
    def _is_one_condition(self) -> Self:
        if self.given("ambient") and self.h is None:
            raise ValueError("ambient needs h. For a fixed temperature, give temperature.")
        if self.given("temperature") or not self.given("h", "flux", "power"):
            self.require_one("temperature", "h", "flux", "power")
        if self.given("power"):
            self.require_one("flux", "power")
            if len(self.face) > 1:
                raise ValueError("power takes one face. Give each face its own entry, or use flux.")
        return self


class WeightTable(Located):
    """A term of a goal that is given by its weights."""

    face: Face | None = None
    side: Group | None = None
    weight: Numbers


class GoalTable(Located):
    mean: PartKind | None = None
    integral: PartKind | None = None
    heat_flow: Face | None = None
    gradient: Direction = None
    weights: list[WeightTable] | None = Field(None, min_length=1)
    side: Group | None = None
    between: TwoLayers | None = None

    @model_validator(mode="after")
    def _is_one_goal(self) -> Self:
        self.require_one("mean", "integral", "heat_flow", "gradient", "weights")
        if self.weights and (others := self.given("region", "layer", "side", "between")):
            raise ValueError(f"{others[0]} belongs inside each of the weights.")
        return self


class CaseTable(Table):
    length_unit: LengthUnit = "m"
    temperature_unit: Name = ""
    outline: Shape = None
    mesh: Name | None = None
    mesh_unit: LengthUnit | None = None
    facet_tags: Name | None = None
    atol: NotNegative | None = None
    rtol: NotNegative | None = None
    regions: dict[Name, Shape] = Field({}, max_length=MAX_UNITS)
    sides: dict[Name, Numbers] = Field({}, max_length=MAX_UNITS)
    layers: list[LayerTable] = Field(min_length=1, max_length=MAX_LAYERS)
    materials: list[MaterialTable] = Field([], max_length=MAX_UNITS)
    contacts: list[ContactTable] = Field([], max_length=MAX_UNITS)
    sources: list[SourceTable] = Field([], max_length=MAX_UNITS)
    boundary: list[BoundaryTable] = Field([], max_length=MAX_UNITS)
    goals: dict[Name, GoalTable] = Field({}, max_length=MAX_UNITS)
    options: dict[str, Any] = {}

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        self.require_one("outline", "mesh")
        if self.mesh and (keys := self.given("regions", "sides")):
            raise ValueError(f"[{keys[0]}] needs an outline. With a mesh, they are its groups.")
        if not self.mesh and (keys := self.given("mesh_unit", "facet_tags")):
            raise ValueError(f"{keys[0]} needs a mesh.")
        if self.given("atol", "rtol") and not (self.atol or self.rtol):
            raise ValueError("atol or rtol must be positive.")
        known = [option.name for option in fields(Options)]
        for key in self.options.keys() - known:
            raise ValueError(f"options: {unknown('option', key, known)}")
        for key in "progress", "interruptible":
            if not isinstance(switch := self.options.get(key, False), bool):
                raise ValueError(f"options: {key} must be true or false, not {quoted(switch)}.")
        return self


def read_tables(path: Path) -> CaseTable:
    """The checked contents of a case file."""
    try:
        return CaseTable.model_validate(read_toml(path))
    except ValidationError as failure:
        # A misspelt key is also a missing one, and the spelling is the cause.
        first = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise ProblemError(f"{path}: {_worded(first)}") from None


def key_path(*keys: str | int) -> str:
    """A place in a case file, such as `layers[2].name`. Entries count from 1."""
    words = (f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in keys)
    return "".join(words).removeprefix(".")


def _worded(error: Any) -> str:
    """One of pydantic's errors, as its place and its cause."""
    keys, context = [key for key in error["loc"] if key != "[key]"], error.get("ctx", {})
    match error["type"]:
        case "extra_forbidden":
            key = keys.pop()
            cause = unknown("key", key, _table_at(keys).model_fields)
            if keys and key in CaseTable.model_fields:
                cause = f"the key {key!r} belongs at the top of the file, before the first table."
        case "missing":
            cause = f"the key {keys.pop()!r} is missing."
        case "value_error":
            cause = str(context["error"])
        case "too_long":
            cause = f"there are more than the limit of {context['max_length']:,} entries."
        case "list_type" if len(keys) == 1:
            cause = f"start each entry with [[{keys[0]}]], in double brackets."
        case "model_type" | "dict_type":
            cause = f"must be a table of keys, not {quoted(error['input'])}."
        case _:
            cause = f"{error['msg']}; it is {quoted(error['input'])}."
    return f"{key_path(*keys)}: {cause}" if keys else cause


def _table_at(keys: list[str | int]) -> type[Table]:
    """The kind of table at a place, whose keys name in turn a collection and one of its entries."""
    kind: Any = CaseTable
    for key in keys[::2]:
        kind = kind.model_fields[key].annotation
        while get_args(kind):
            kind = [each for each in get_args(kind) if each is not type(None)][-1]
    return kind
