"""The lines of a text file, plain or gzipped, however an editor saved it."""

import io
import json
from collections.abc import Generator
from typing import BinaryIO, cast

from xopen import xopen

from socjax._files.checks import FormatError

# A small gzip file can hold a line of any length, so lines are read with a bound.
_LONGEST_LINE = 2**16
# It can hold any number of blank lines too. So each line of data earns room for some characters.
_SPARE, _EARNED, _SHORTEST = 2**24, 1024, 64


def numbered_fields(file: BinaryIO) -> Generator[tuple[int, list[str]], None, None]:
    """Each line's number and its fields, without blank lines and comments, which start at #."""
    number, room = 1, _SPARE
    try:
        # With no name to go by, the content decides. A browser may unpack a file and keep its name.
        with (
            open(file.fileno(), "rb", closefd=False) as nameless,
            cast(io.BufferedReader, xopen(nameless, "rb", threads=0)) as stream,
            # The text is ASCII, as JSON starts. A replaced byte fails as a number or a keyword.
            io.TextIOWrapper(stream, json.detect_encoding(stream.peek(4)), "replace") as text,
        ):
            while line := text.readline(_LONGEST_LINE + 1):
                if len(line) > _LONGEST_LINE:
                    raise FormatError(f"line {number}", f"is over {_LONGEST_LINE} characters long")
                if fields := line.partition("#")[0].split():
                    yield number, fields
                room += _EARNED * bool(fields) - max(len(line), _SHORTEST)
                if room < 0:
                    raise FormatError(f"line {number}", "the file is mostly blanks or comments")
                number += 1
    except FormatError:
        raise
    except Exception as error:  # Each decompressor has errors of its own.
        cause = f"the compressed data is truncated or damaged ({error})"
        raise FormatError(f"line {number}", cause) from None
