"""The lines of a text file, plain or gzipped, however an editor saved it."""

import codecs
import gzip
import io
import zlib
from collections.abc import Generator
from typing import Any, BinaryIO

from socjax._files.checks import FormatError

# A small gzip file can hold a line of any length, so lines are read with a bound.
_LONGEST_LINE = 2**16
# It can hold any number of blank lines too. So each line of data earns room for some characters.
_SPARE, _EARNED, _SHORTEST = 2**24, 1024, 64


def numbered_fields(file: BinaryIO) -> Generator[tuple[int, list[str]], None, None]:
    """Each line's number and its fields, without blank lines and comments, which start at #."""
    number, room = 1, _SPARE
    try:
        stream: Any = gzip.GzipFile(fileobj=file) if _start(file) == b"\x1f\x8b" else file
        wide = _start(stream) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        # Comments come in any encoding; a replaced byte elsewhere fails as a number or keyword.
        with io.TextIOWrapper(stream, "utf-16" if wide else "utf-8-sig", errors="replace") as text:
            while line := text.readline(_LONGEST_LINE + 1):
                if len(line) > _LONGEST_LINE:
                    raise FormatError(f"line {number}", f"is over {_LONGEST_LINE} characters long")
                if fields := line.partition("#")[0].split():
                    yield number, fields
                room += _EARNED * bool(fields) - max(len(line), _SHORTEST)
                if room < 0:
                    raise FormatError(f"line {number}", "the file is mostly blanks or comments")
                number += 1
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        cause = f"the gzip data is truncated or damaged ({error})"
        raise FormatError(f"line {number}", cause) from None


def _start(stream: BinaryIO) -> bytes:
    start = stream.read(2)
    stream.seek(0)
    return start
