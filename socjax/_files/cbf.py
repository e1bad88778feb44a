"""The Conic Benchmark Format: optimise cᵀx + c₀ with x and Ax + b in products of cones."""

import math
from array import array
from collections.abc import Iterator
from contextlib import closing
from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from socjax._cones.cones import Cones
from socjax._files.checks import FormatError, check_size
from socjax._files.lines import numbered_fields
from socjax._problems.program import ConeProgram

# Each cone that is read, with its least size.
_CONES = {"F": 1, "L=": 1, "L+": 1, "L-": 1, "Q": 1, "QR": 2}
# For each list of coefficients, the sections that give the sizes of its axes.
_AXES = {"OBJACOORD": ("VAR",), "ACOORD": ("CON", "VAR"), "BCOORD": ("CON",)}
_UNSUPPORTED = {
    **dict.fromkeys(
        ("PSDVAR", "PSDCON", "OBJFCOORD", "FCOORD", "HCOORD", "DCOORD"), "semidefinite cones"
    ),
    **dict.fromkeys(("POWCONES", "POW*CONES"), "power cones"),
    "CHANGE": "sequences of problems",
}
_KEYWORDS = {"VER", "OBJSENSE", "VAR", "CON", "INT", "OBJBCOORD", *_AXES}
_NEWEST_VERSION = 4


def read(file: BinaryIO, max_size: int, relax: bool) -> ConeProgram:
    with closing(numbered_fields(file)) as lines:
        content = _Parser(lines, max_size, relax)
        content.parse()
    n, m = content.sizes["VAR"], content.sizes["CON"]
    c, A, b = (
        content.coefficients.get(name, sparse.coo_array(shape))
        for name, shape in (("OBJACOORD", (n,)), ("ACOORD", (m, n)), ("BCOORD", (m,)))
    )
    # The variables' cones become constraints on x itself, after the file's own.
    T, cones = _standardise(content.cones["CON"] + content.cones["VAR"])
    A, b = -T @ sparse.vstack([A, sparse.eye_array(n)]), T @ np.r_[b.toarray(), np.zeros(n)]
    return ConeProgram(
        None, c.toarray(), A, b, cones, constant=content.constant, maximize=content.maximize
    )


def _standardise(blocks: list[tuple[str, int]]) -> tuple[sparse.csr_array, Cones]:
    """T and K such that v is in these blocks' cones exactly when Tv is in K."""
    names, sizes = np.array([name for name, _ in blocks]), np.array([size for _, size in blocks])
    kind = np.repeat(names, sizes)
    diagonal = np.where(kind == "L-", -1.0, 1.0)
    # A rotated cone becomes a plain one under (v₀, v₁) ↦ (v₀ + v₁, v₀ − v₁)/√2.
    rotated, beside = (np.cumsum(sizes) - sizes)[names == "QR"], np.zeros(len(kind) - 1)
    diagonal[rotated] = beside[rotated] = math.sqrt(0.5)
    diagonal[rotated + 1] = -math.sqrt(0.5)
    above = sparse.diags_array(beside, offsets=1)
    T = sparse.csr_array(sparse.diags_array(diagonal) + above + above.T)
    groups = [np.flatnonzero(np.isin(kind, group)) for group in (["L="], ["L+", "L-"], ["Q", "QR"])]
    soc = [size for name, size in blocks if name in ("Q", "QR")]
    return T[np.concatenate(groups)], Cones(zero=len(groups[0]), nonneg=len(groups[1]), soc=soc)


class _Parser:
    """A file's sections, read in one pass."""

    def __init__(self, lines: Iterator[tuple[int, list[str]]], max_size: int, relax: bool):
        self.lines, self.max_size, self.relax = lines, max_size, relax
        self.line, self.keyword = 1, ""
        self.maximize, self.constant = False, 0.0
        self.sizes = {"VAR": 0, "CON": 0}
        self.cones: dict[str, list[tuple[str, int]]] = {"VAR": [], "CON": []}
        self.coefficients: dict[str, sparse.coo_array] = {}
        self.seen: set[str] = set()

    def parse(self) -> None:
        for line, fields in self.lines:
            self.line = line
            self._begin(" ".join(fields))
            self._section()
            self.seen.add(self.keyword)
        for keyword in ("VER", "OBJSENSE", "VAR"):
            if keyword not in self.seen:
                raise self._fault(f"the file ends without a {keyword} section")

    def _fault(self, cause: str) -> FormatError:
        return FormatError(f"line {self.line}", cause)

    def _begin(self, keyword: str) -> None:
        if keyword in _UNSUPPORTED:
            raise self._fault(f"{_UNSUPPORTED[keyword]} ({keyword}) are not supported")
        if not self.seen and keyword != "VER":
            raise self._fault(f"a CBF file starts with VER; found {keyword[:40]!r}")
        if keyword not in _KEYWORDS:
            raise self._fault(f"expected a keyword after {self.keyword}; found {keyword[:40]!r}")
        if keyword in self.seen:
            raise self._fault(f"{keyword} appears twice")
        self.keyword = keyword

    def _section(self) -> None:
        if self.keyword == "VER":
            version = self._integer(self._next(1)[0])
            if not 1 <= version <= _NEWEST_VERSION:
                raise self._fault(f"version {version} is not supported; 1 to {_NEWEST_VERSION} are")
        elif self.keyword == "OBJSENSE":
            (sense,) = self._next(1)
            if sense not in ("MIN", "MAX"):
                raise self._fault(f"OBJSENSE must be MIN or MAX; found {sense[:40]!r}")
            self.maximize = sense == "MAX"
        elif self.keyword == "OBJBCOORD":
            self.constant = self._real(self._next(1)[0])
        elif self.keyword == "INT":
            self._integer_marks()
        elif self.keyword in self.cones:
            self._cones()
        else:
            self._coefficients()

    def _cones(self) -> None:
        total, blocks = self._next(2)
        size = self._count(total, "variables" if self.keyword == "VAR" else "constraints")
        if self.keyword == "VAR" and not size:
            raise self._fault("there are no variables")
        cones, header = self.cones[self.keyword], f"line {self.line}"
        for _ in range(self._count(blocks, "cones")):
            name, text = self._next(2)
            if name not in _CONES:
                known = ", ".join(_CONES)
                raise self._fault(f"the cone {name[:40]!r} is not supported; only {known} are")
            if (length := self._integer(text)) < _CONES[name]:
                raise self._fault(f"a {name} cone has size {_CONES[name]} or more; found {length}")
            cones.append((name, length))
        if (found := sum(length for _, length in cones)) != size:
            raise FormatError(header, f"{self.keyword} has size {size}, but its cones have {found}")
        self.sizes[self.keyword] = size

    def _integer_marks(self) -> None:
        count = self._count(self._next(1)[0], "integer marks")
        if count and not self.relax:
            raise self._fault(
                f"INT marks {count} of the variables as integer, which is not supported; "
                "pass relax=True (--relax) for the continuous relaxation"
            )
        for _ in range(count):
            self._index(self._next(1)[0], "VAR")

    def _coefficients(self) -> None:
        axes = _AXES[self.keyword]
        # These grow with what the file holds, and not with what its header claims.
        indices, values, lines = array("q"), array("d"), array("q")
        for _ in range(self._count(self._next(1)[0], "coefficients")):
            fields = self._next(len(axes) + 1)
            indices.extend(map(self._index, fields, axes))
            values.append(self._real(fields[-1]))
            lines.append(self.line)
        if not values:
            return
        shape = tuple(self.sizes[axis] for axis in axes)
        positions: Any = tuple(np.reshape(indices, (-1, len(axes))).T)
        # Adding repeats and keeping the last are both plausible, so neither is guessed.
        _, firsts = np.unique(np.ravel_multi_index(positions, shape), return_index=True)
        if len(firsts) < len(values):
            self.line = np.delete(lines, firsts)[0]
            raise self._fault(f"{self.keyword} already has a value at this position")
        self.coefficients[self.keyword] = sparse.coo_array((np.array(values), positions), shape)

    def _next(self, width: int) -> list[str]:
        try:
            self.line, fields = next(self.lines)
        except StopIteration:
            raise self._fault(f"the file is truncated: it ends inside {self.keyword}") from None
        if fields[0] in _KEYWORDS:
            raise self._fault(f"{self.keyword} has too few lines: {fields[0]} begins here")
        if len(fields) != width:
            found = " ".join(fields)[:60]
            raise self._fault(f"expected {width} field(s) in {self.keyword}; found {found!r}")
        return fields

    def _count(self, text: str, what: str) -> int:
        return check_size(f"line {self.line}", what, self._integer(text), self.max_size)

    def _index(self, text: str, axis: str) -> int:
        if 0 <= (index := self._integer(text)) < self.sizes[axis]:
            return index
        if axis not in self.seen:
            raise self._fault(f"{self.keyword} needs a {axis} section before it")
        raise self._fault(f"index {index} is out of range, as {axis} has size {self.sizes[axis]}")

    def _integer(self, text: str) -> int:
        try:
            return int(text)
        except ValueError:
            raise self._fault(f"expected an integer; found {text[:40]!r}") from None

    def _real(self, text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self._fault(f"expected a finite number; found {text[:40]!r}")
        return value
