"""The Conic Benchmark Format: optimise cᵀx + c₀ with x and Ax + b in products of cones."""

import math
import re
from array import array
from collections.abc import Iterator
from contextlib import closing
from itertools import accumulate
from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from socjax._files.cbf_cones import Block, standardise
from socjax._files.checks import FormatError, check_size
from socjax._files.lines import numbered_fields
from socjax._programs.problem import ConeProgram

# Each cone that is read, with its least size.
_CONES = {"F": 1, "L=": 1, "L+": 1, "L-": 1, "Q": 1, "QR": 2, "EXP": 3, "EXP*": 3}
_TABLES = {"POW": "POWCONES", "POW*": "POW*CONES"}
# For each list of coefficients, the sections that give the sizes of its axes. An index into a
# semidefinite section is a matrix, and its row and column come last.
_AXES = {
    "OBJACOORD": ("VAR",),
    "ACOORD": ("CON", "VAR"),
    "BCOORD": ("CON",),
    "OBJFCOORD": ("PSDVAR",),
    "FCOORD": ("CON", "PSDVAR"),
    "HCOORD": ("PSDCON", "VAR"),
    "DCOORD": ("PSDCON",),
}
_MATRICES = "PSDVAR", "PSDCON"
_KEYWORDS = {
    "VER",
    "OBJSENSE",
    "VAR",
    "CON",
    "INT",
    "OBJBCOORD",
    *_AXES,
    *_MATRICES,
    *_TABLES.values(),
}
_NEWEST_VERSION = 4


def read(file: BinaryIO, max_size: int, relax: bool) -> ConeProgram:
    with closing(numbered_fields(file)) as lines:
        content = _Parser(lines, max_size, relax)
        content.parse()
    sizes, orders = content.sizes, content.orders
    c, A, b, C, F, H, D = (
        content.coefficients.get(name, sparse.coo_array(tuple(sizes[axis] for axis in axes)))
        for name, axes in _AXES.items()
    )
    # The variables' cones become constraints on the variables themselves, after the file's own.
    blocks = content.cones["CON"] + content.cones["VAR"]
    T, cones = standardise(blocks, orders["PSDCON"] + orders["PSDVAR"])
    n, entries = sizes["VAR"], sizes["PSDVAR"]
    rows = [[A, F], [sparse.eye_array(n), None], [H, None], [None, sparse.eye_array(entries)]]
    G = sparse.block_array(rows)
    helpers = T.shape[1] - G.shape[0]
    G = sparse.block_diag([G, sparse.eye_array(helpers)])
    b = np.r_[b.toarray(), np.zeros(n), D.toarray(), np.zeros(entries + helpers)]
    c = np.r_[c.toarray(), C.toarray(), np.zeros(helpers)]
    return ConeProgram(None, c, -T @ G, T @ b, cones, content.constant, content.maximize)


class _Parser:
    """A file's sections, read in one pass."""

    def __init__(self, lines: Iterator[tuple[int, list[str]]], max_size: int, relax: bool):
        self.lines, self.max_size, self.relax = lines, max_size, relax
        self.line, self.keyword = 1, ""
        self.maximize, self.constant = False, 0.0
        self.sizes = dict.fromkeys(("VAR", "CON", *_MATRICES), 0)
        self.cones: dict[str, list[Block]] = {"VAR": [], "CON": []}
        self.orders: dict[str, list[int]] = {name: [] for name in _MATRICES}
        self.weights: dict[str, list[tuple[float, ...]]] = {name: [] for name in _TABLES.values()}
        self.coefficients: dict[str, sparse.coo_array] = {}
        self.seen: set[str] = set()

    def parse(self) -> None:
        for line, fields in self.lines:
            self.line = line
            self._begin(" ".join(fields))
            self._section()
            self.seen.add(self.keyword)
        for keyword in ("VER", "OBJSENSE", "PSDVAR" if self.orders["PSDVAR"] else "VAR"):
            if keyword not in self.seen:
                raise self._fault(f"the file ends without a {keyword} section")
        if not self.sizes["VAR"] + self.sizes["PSDVAR"]:
            raise self._fault("there are no variables")

    def _fault(self, cause: str) -> FormatError:
        return FormatError(f"line {self.line}", cause)

    def _begin(self, keyword: str) -> None:
        if keyword == "CHANGE":
            raise self._fault("sequences of problems (CHANGE) are not supported")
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
        elif self.keyword in self.orders:
            self._matrices()
        elif self.keyword in self.weights:
            self._power_table()
        else:
            self._coefficients()

    def _cones(self) -> None:
        total, blocks = self._next(2)
        size = self._count(total, "variables" if self.keyword == "VAR" else "constraints")
        cones, header = self.cones[self.keyword], f"line {self.line}"
        for _ in range(self._count(blocks, "cones")):
            cones.append(self._block(*self._next(2)))
        if (found := sum(block.size for block in cones)) != size:
            raise FormatError(header, f"{self.keyword} has size {size}, but its cones have {found}")
        self.sizes[self.keyword] = size

    def _block(self, name: str, text: str) -> Block:
        length, weights = self._integer(text), tuple[float, ...]()
        if power := re.fullmatch(r"@(\d{1,18}):(POW\*?)", name):
            name, table = power[2], _TABLES[power[2]]
            if int(power[1]) >= len(self.weights[table]):
                raise self._fault(f"{power[0]} needs an entry {power[1]} in {table} before it")
            weights = self.weights[table][int(power[1])]
        elif name not in _CONES:
            known = ", ".join([*_CONES, "@k:POW", "@k:POW*"])
            raise self._fault(f"the cone {name[:40]!r} is not supported; only {known} are")
        if length < (least := len(weights) or _CONES[name]):
            raise self._fault(f"a {name} cone has size {least} or more; found {length}")
        if name.startswith("EXP") and length != least:
            raise self._fault(f"an {name} cone has size {least}; found {length}")
        return Block(name, length, weights)

    def _power_table(self) -> None:
        count, total = (self._count(text, "power cones or weights") for text in self._next(2))
        table, header = self.weights[self.keyword], f"line {self.line}"
        for _ in range(count):
            length = self._count(self._next(1)[0], "weights")
            table.append(tuple(self._real(self._next(1)[0]) for _ in range(length)))
            if not length or min(table[-1]) <= 1e-15 * sum(map(abs, table[-1])):
                raise self._fault("a power cone needs one or more weights, all positive")
        if (found := sum(map(len, table))) != total:
            raise FormatError(header, f"{self.keyword} has {total} weights, but lists {found}")

    def _matrices(self) -> None:
        for _ in range(self._count(self._next(1)[0], "matrices")):
            if (order := self._integer(self._next(1)[0])) < 1:
                raise self._fault(f"a matrix has order 1 or more; found {order}")
            self.orders[self.keyword].append(order)
            total = self.sizes[self.keyword] + order * (order + 1) // 2
            self.sizes[self.keyword] = self._count(str(total), "semidefinite entries")

    def _entry(self, section: str, starts: list[int], *texts: str) -> tuple[int, float]:
        """The place of a matrix's entry among those of its section, and its factor there."""
        orders, (matrix, *position) = self.orders[section], map(self._integer, texts)
        if not 0 <= matrix < len(orders):
            raise self._fault(f"matrix {matrix} is out of range, as {section} has {len(orders)}")
        column, row = sorted(position)
        if column < 0 or row >= (order := orders[matrix]):
            raise self._fault(f"{tuple(position)} is outside a matrix of order {orders[matrix]}")
        place = starts[matrix] + column * order - column * (column - 1) // 2 + row - column
        return place, 1 if row == column else math.sqrt(2)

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
        section = next((axis for axis in axes if axis in _MATRICES), None)
        starts = [0, *accumulate(k * (k + 1) // 2 for k in self.orders.get(section or "", []))]
        # These grow with what the file holds, and not with what its header claims.
        indices, values, lines = array("q"), array("d"), array("q")
        for _ in range(self._count(self._next(1)[0], "coefficients")):
            fields, factor = self._next(len(axes) + (3 if section else 1)), 1.0
            for text, axis in zip(fields, axes, strict=False):
                if axis == section:
                    place, factor = self._entry(axis, starts, text, *fields[-3:-1])
                indices.append(place if axis == section else self._index(text, axis))
            values.append(factor * self._real(fields[-1]))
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
