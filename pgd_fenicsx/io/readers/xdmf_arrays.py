"""Reads the XML of an XDMF file, with what it includes, and the arrays that it describes."""

import bz2
import re
import zlib
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.io.files import optional
from pgd_fenicsx.io.readers.streams import TextNumbers, unmarked

_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i1", "uchar": "u1", "short": "i2"}
_BYTE_ORDERS = {"native": "=", "big": ">", "little": "<"}

# Deflate shrinks data by no more than this.
_MOST_COMPRESSION = 1100


def option(element: Element, *names: str, default: str = "") -> str:
    """An attribute that has several names, in lower case: XDMF ignores the case of values."""
    return next((element.attrib[n] for n in names if n in element.attrib), default).strip().lower()


def dimensions(element: Element) -> list[int]:
    return [int(n) for n in option(element, "Dimensions", "NumberOfElements").split()]


def hdf5_array(dataset: Any) -> Array:
    """The values of an h5py dataset, unless its file is too small to hold them."""
    if dataset.nbytes > _MOST_COMPRESSION * Path(dataset.file.filename).stat().st_size:
        raise ValueError(f"{dataset.name} is larger than its file can hold")
    return np.asarray(dataset[()])


class Document:
    """An XDMF file, in which included and referenced elements stand for their targets."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.root = self._parsed(path)

    def children(self, parent: Element, tag: str) -> list[Element]:
        targets = (target for child in parent for target in self._targets(child))
        return [target for target in targets if target.tag == tag]

    def arrays(self, parent: Element) -> list[Array]:
        """The values of the DataItems in an element."""
        return [self._array(item) for item in self.children(parent, "DataItem")]

    def _parsed(self, path: Path) -> Element:
        data = path.read_bytes()
        text = unmarked(data).lstrip()
        # After a byte-order mark the text is in UTF-8, whatever it declares.
        root = ElementTree.fromstring(text if data.endswith(text) else text.decode())
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        return root

    def _beside(self, name: str) -> Path:
        path = self._path.resolve().parent / name.strip()
        if not path.is_file():
            raise ProblemError(
                f"{self._path} keeps its data in {path}, which is missing. Copy that too."
            )
        return path

    def _targets(self, element: Element) -> list[Element]:
        if element.tag == "include":
            if element.get("parse") == "text":
                return []
            href, pointer = element.get("href"), element.get("xpointer", "")
            root = self._parsed(self._beside(href)) if href else self.root
            found = _at(root, pointer.removeprefix("xpointer(").removesuffix(")"))
        elif reference := element.get("Reference"):
            found = _at(self.root, (element.text or "") if reference == "XML" else reference)[:1]
        else:
            return [element]
        # dolfinx's tags point to a Geometry even where that is in another file.
        if not found and not element.get("xpointer", "").endswith("Geometry)"):
            raise ValueError(f"it refers to an element that it lacks, {element.attrib}")
        return [target for each in found for target in self._targets(each)]

    def _array(self, item: Element) -> Array:
        kind, shape = option(item, "ItemType", "Type", default="uniform"), dimensions(item)
        if kind == "hyperslab":
            selection, source = self.arrays(item)
            slabs = selection.astype(np.int64).reshape(3, -1).T
            values = source[tuple(slice(at, at + step * n, step) for at, step, n in slabs)]
        elif kind in ("coordinate", "coordinates"):
            selection, source = self.arrays(item)
            values = source[tuple(selection.astype(np.int64).reshape(-1, source.ndim).T)]
        elif kind == "function":
            values = _function(item.get("Function", ""), self.arrays(item))
        elif option(item, "Format") == "hdf":
            values = self._from_hdf5(item)
            # Writers often misstate the dimensions, which the dataset knows itself.
            shape = shape if prod(shape) == values.size else []
        elif option(item, "Format") == "binary":
            values = self._from_binary(item)
        else:
            values = self._from_text(item)
        return values.reshape(shape) if shape else values

    def _from_text(self, item: Element) -> Array:
        text = (item.text or "").encode()
        for included in item.findall("include"):
            text += b" " + unmarked(self._beside(included.attrib["href"]).read_bytes())
        numbers = TextNumbers(text)
        return numbers.take("real", numbers.left())

    def _from_hdf5(self, item: Element) -> Array:
        name, _, dataset = (item.text or "").strip().partition(":")
        with optional("h5py", "Reading an XDMF file").File(self._beside(name), "r") as file:
            return hdf5_array(file[dataset])

    def _from_binary(self, item: Element) -> Array:
        code = _NUMBER_TYPES[option(item, "NumberType", "DataType", default="float")]
        code += option(item, "Precision", default="4") if len(code) == 1 else ""
        dtype = np.dtype(_BYTE_ORDERS[option(item, "Endian", default="native")] + code)
        data = self._beside(item.text or "").read_bytes()
        compression = option(item, "Compression", default="raw")
        if compression == "zlib":
            data = zlib.decompress(data, wbits=32 + zlib.MAX_WBITS)
        elif compression == "bzip2":
            data = bz2.decompress(data)
        start = int(option(item, "Seek", default="0"))
        return np.frombuffer(data, dtype, prod(dimensions(item)), start)


def _at(root: Element, xpath: str) -> list[Element]:
    """The elements at an absolute XPath, or the root if that is empty."""
    document, xpath = Element("document"), xpath.strip()
    document.append(root)
    if xpath.startswith("element("):
        for position in re.findall(r"\d+", xpath):
            document = document[int(position) - 1]
        return [document]
    # ElementTree lacks this form, which meshio and legacy FEniCS write.
    if either := re.fullmatch(r"(.*)/\*\[self::(\w+) or self::(\w+)\]", xpath):
        return _at(root, f"{either[1]}/{either[2]}") + _at(root, f"{either[1]}/{either[3]}")
    return document.findall("." + xpath) if xpath else [root]


def _function(formula: str, operands: list[Array]) -> Array:
    """The functions that lay out a mesh: joined arrays, and an array shifted or scaled."""
    formula = "".join(formula.split())
    if re.fullmatch(r"JOIN\(\$\d+([,;]\$\d+)*\)|\$\d+", formula):
        parts = [operands[int(index)].ravel() for index in re.findall(r"\d+", formula)]
        return np.concatenate(parts) if ";" in formula else np.stack(parts, axis=1)
    if match := re.fullmatch(r"\$(\d+)([-+*/])([\d.]+(?:[eE][-+]?\d+)?)", formula):
        operation = {"-": np.subtract, "+": np.add, "*": np.multiply, "/": np.divide}[match[2]]
        return operation(operands[int(match[1])].astype(np.float64), float(match[3]))
    raise ProblemError(
        f"The file computes an array by the function {formula!r}, which cannot be read. Store the "
        "array's values instead."
    )
