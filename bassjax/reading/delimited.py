"""Delimited text: its compression, its encoding, its delimiter, and its rows in blocks."""

import codecs
import csv
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

import polars as pl

from bassjax.reading.instructions import ReadFlags
from bassjax.reading.time_formats import kind_of
from bassjax.support import limits
from bassjax.support.limits import InputError

HEAD_LINES, HEAD_CHARACTERS, _FEWEST_HEAD_LINES = 3000, 1 << 18, 200
BLOCK_CHARACTERS = 8 << 20
_DELIMITERS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "pipe", " ": "space"}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
]


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if packed else path.open("rb")  # type: ignore[return-value]


def _checked_bytes(path: Path) -> Iterator[bytes]:
    size, total, line = path.stat().st_size, 0, 0
    try:
        with _open(path) as file:
            while block := file.read(1 << 20):
                total, end = total + len(block), max(block.rfind(b"\n"), block.rfind(b"\r"))
                line = line + len(block) if end < 0 else len(block) - end
                limits.check_limit("A line's length", line, limits.LONGEST_LINE, "Is this a table?")
                if total > size:
                    limits.check_packing(size, total, limits.LARGEST_UNPACKED)
                yield block
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"The gzip data is truncated or damaged ({error}).") from None


def _code_page(block: bytes) -> str:
    """Only names and notes depend on this guess, never numbers."""
    from charset_normalizer import from_bytes

    cells = (cell for cell in re.split(rb"[\r\n,;\t]", block) if not cell.isascii())
    sample = b" ".join(dict.fromkeys(cells))[:20_000]
    readable = sample.decode("utf-8", errors="replace")
    if sum(not c.isascii() for c in readable) > 4 * readable.count("\ufffd"):
        word = next(word for word in readable.split() if "\ufffd" in word)
        raise InputError(
            f"This is UTF-8 text with a stray byte, in {word!r}. Mend it, or give --encoding."
        )
    western = sample.decode("cp1252", errors="replace")
    # A few accents give a detector nothing to go on. Other scripts come in runs.
    runs = any(
        len(list(run)) > 2 for plain, run in itertools.groupby(western, str.isascii) if not plain
    )
    best = (
        from_bytes(sample, cp_isolation=_CODE_PAGES).best() if runs or "\ufffd" in western else None
    )
    return best.encoding if best else "latin-1" if "\ufffd" in western else "cp1252"


def _encoding(path: Path, given: str | None) -> str:
    """Reads the whole file, which also holds it to the limits."""
    found, decoder = given, codecs.getincrementaldecoder("utf-8")()
    for i, block in enumerate(_checked_bytes(path)):
        if i == 0 and not found:
            found = next((name for mark, name in _MARKS if block.startswith(mark)), None)
            even, odd = block[0:2000:2].count(0), block[1:2000:2].count(0)
            if not found and max(even, odd) > len(block[:2000]) // 4 > min(even, odd):
                found = "utf-16-be" if even > odd else "utf-16-le"
            if not found and b"\0" in block.rstrip(b"\0"):
                raise InputError("This is not text, Excel or Parquet. Export it as CSV.")
        if not found:
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                found = _code_page(block)
    try:
        name = codecs.lookup(found or "utf-8").name
    except LookupError:
        raise InputError(f"There is no encoding {given!r}. Try utf-8, utf-16 or cp1252.") from None
    return "utf-8-sig" if name == "utf-8" else name


def split_line(line: str, delimiter: str) -> list[str]:
    """One line by itself, so that a stray quote cannot swallow the next."""
    line = line.replace("\t", " ").strip() if delimiter == " " else line.rstrip("\n")
    if '"' not in line:
        return (
            line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
        )
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def _records(lines: Iterable[str]) -> Iterator[str]:
    """Lines, but a quoted cell's line breaks become spaces, with blank lines to keep the count."""
    lines = iter(lines)
    while (line := next(lines, None)) is not None:
        opens = line.count('"') % 2 and re.search(r'(^|[,;\t|] ?)"([^"]|"")*$', line)
        ahead = list(itertools.islice(lines, 5)) if opens else []
        closing = next((i for i, later in enumerate(ahead) if later.count('"') % 2), -1)
        yield from [""] * (closing + 1)
        yield " ".join(x.rstrip("\n") for x in [line, *ahead[: closing + 1]])
        if ahead:
            lines = itertools.chain(ahead[closing + 1 :], lines)


def _detect_delimiter(lines: list[str]) -> str:
    """The one that leaves the most characters in cells that are values."""
    sample = [line[:2000] for line in lines[:: max(1, len(lines) // 100)]]

    def score(delimiter: str) -> int:
        rows = (split_line(line, delimiter) for line in sample if delimiter in line)
        return sum(len(cell) for row in rows if len(row) > 1 for cell in row if kind_of(cell))

    return max(_DELIMITERS, key=score)


class TextTable:
    """`head` holds the first lines' cells, one list per line."""

    named = False

    def __init__(self, path: Path, flags: ReadFlags, origin: str | None = None) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), limits.LONGEST_LINE))
        self.path, self.encoding = path, _encoding(path, flags.encoding)
        guessed = not (flags.encoding or self.encoding.startswith(("utf", "cp1252")))
        self.doubts = [
            f"the encoding {self.encoding} is a guess: if names look wrong, give --encoding"
        ] * guessed
        lines, size, skipped = [], 0, flags.header_line or 0
        self.whole_in_head = True
        for line in itertools.islice(_records(self._read(lambda file: file)), flags.last_line):
            lines.append(line)
            size, count = size + len(line), len(lines) - skipped
            enough = (size > HEAD_CHARACTERS and count > _FEWEST_HEAD_LINES) or (
                size > 16 * HEAD_CHARACTERS and count > 8
            )
            if count > HEAD_LINES or enough:
                self.whole_in_head = False
                break
        named = {name: mark for mark, name in _DELIMITERS.items()} | {"\\t": "\t"}
        self.delimiter = named.get(flags.delimiter or "", flags.delimiter) or _detect_delimiter(
            lines
        )
        if len(self.delimiter.encode()) != 1:
            raise InputError("--delimiter takes one plain character, or tab or space.")
        self.head = [split_line(line, self.delimiter) for line in lines]
        words = f"{_DELIMITERS.get(self.delimiter, repr(self.delimiter))}-separated"
        self.words = origin or words + (f" {self.encoding}" if self.encoding != "utf-8-sig" else "")

    def _read(self, pieces: Callable[[IO[str]], Iterable[str]]) -> Iterator[str]:
        try:
            with io.TextIOWrapper(_open(self.path), self.encoding) as file:
                yield from pieces(file)
        except UnicodeError:
            raise InputError(f"This is not {self.encoding} text. Name its --encoding.") from None

    def _parse(self, text: str, width: int) -> pl.DataFrame:
        schema = {str(i): pl.String for i in range(width)}
        if self.delimiter != " ":
            try:
                data = (self.delimiter.join(schema) + "\n" + text).encode()
                frame = pl.read_csv(
                    data, separator=self.delimiter, schema=schema, truncate_ragged_lines=True
                )
                if frame.height == text.count("\n") and f'{self.delimiter} "' not in text:
                    return frame
            except pl.exceptions.PolarsError:
                pass  # irregular quoting, which the slower reader forgives
        rows = [
            split_line(line, self.delimiter)[:width] for line in _records(text.split("\n")[:-1])
        ]
        return pl.DataFrame([row + [""] * (width - len(row)) for row in rows], schema, orient="row")

    def batches(self, start: int, width: int) -> Iterator[pl.DataFrame]:
        """Every line from number `start` on (counting from 0), as a row of `width` strings."""

        def blocks(file: IO[str]) -> Iterator[str]:
            for _ in range(start):
                file.readline()
            while text := file.read(BLOCK_CHARACTERS):
                text += file.readline()
                for _ in range(5):
                    text += file.readline() if text.count('"') % 2 else ""
                text = text.rstrip("\0\x1a")
                yield text if text.endswith("\n") else text + "\n"

        return (self._parse(text, width) for text in self._read(blocks))
