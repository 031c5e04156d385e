"""Delimited text: its compression, its encoding, its delimiter, and its rows in blocks."""

import codecs
import csv
import gzip
import io
import itertools
import re
import zlib
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple

import polars as pl
from charset_normalizer import from_bytes

from bassjax.reading.instructions import ReadFlags, flag
from bassjax.reading.notation.cells import Row, columns_of, form_of, is_value
from bassjax.support import limits
from bassjax.support.limits import InputError

HEAD_LINES, HEAD_CHARACTERS, BLOCK_CHARACTERS = 3000, 1 << 18, 8 << 20
_SHORT = 200  # lines
_DELIMITERS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "pipe", " ": "space"}
_BLOCK_BYTES, _BEYOND_ASCII = 1 << 20, bytes(range(128, 256))
# A table has too few words to tell one code page from another.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_MOST_MESS = 10.0  # Units and signs look like mess to a detector that expects prose.


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if packed else path.open("rb")  # type: ignore[return-value]


def _first_bytes_beyond_ascii(path: Path) -> bytes:
    """The first block that is not ASCII. All are read, to hold the file to the limits."""
    size, total, line, sample = path.stat().st_size, 0, 0, b""
    with _open(path) as file:
        while block := file.read(_BLOCK_BYTES):
            total, end = total + len(block), max(block.rfind(b"\n"), block.rfind(b"\r"))
            line = line + len(block) if end < 0 else len(block) - end
            limits.check_limit("A line's length", line, limits.LONGEST_LINE, "Is this a table?")
            if total > size:
                limits.check_packing(size, total, limits.LARGEST_UNPACKED)
            if not sample and (not block.isascii() or b"\0" in block):
                # A full block may end inside a character.
                sample = block.rstrip(_BEYOND_ASCII) if len(block) == _BLOCK_BYTES else block
    return sample


def _encoding(path: Path, given: str | None) -> str:
    try:
        sample = _first_bytes_beyond_ascii(path)
        matches = from_bytes(sample, cp_isolation=_ENCODINGS, threshold=_MOST_MESS)
        possible = [name for match in matches for name in match.could_be_from_charset]
        # Bytes are hardly ever valid UTF-8 by chance.
        name = given or min(possible, key=lambda name: name != "utf_8", default="utf_8")
        return codecs.lookup(name).name.removesuffix("-sig")
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"The gzip data is truncated or damaged ({error}).") from None
    except LookupError:
        raise InputError(f"There is no encoding {given!r}. Try utf-8, utf-16 or cp1252.") from None


def _without_nuls(text: str) -> str:
    """Inside a cell they may stand for lost digits, so they leave a mark."""
    if "\0" not in text and "\x1a" not in text:
        return text
    return re.sub("\0+", "\ufffd", re.sub("[\0\x1a]+(?=[\n\t,;|]|$)", "", text))


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one line by itself, so that a stray quote cannot swallow the next."""
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def _records(lines: Iterable[str]) -> Iterator[str]:
    """Lines, but a quoted cell's line breaks become spaces, with blank lines to keep the count."""
    lines = iter(lines)
    while (line := next(lines, None)) is not None:
        if line.count('"') % 2 and re.search(r'(^|[,;\t|] ?)"([^"]|"")*$', line):
            ahead = list(itertools.islice(lines, 5))
            joined = next((i + 1 for i, later in enumerate(ahead) if later.count('"') % 2), 0)
            yield from [""] * joined
            line = " ".join(x.rstrip("\n") for x in [line, *ahead[:joined]])
            lines = itertools.chain(ahead[joined:], lines)
        yield line.rstrip("\n")


def _detect_delimiter(lines: list[str]) -> str:
    """The one that leaves the most characters in cells that are values. Spaces also stand inside
    names, so they are the delimiter only where no other separates the values."""
    sample = Counter(form_of(line[:2000]) for line in lines[:: max(1, len(lines) // 100)])

    def score(delimiter: str) -> int:
        rows = ((split_line(x, delimiter), n) for x, n in sample.items() if delimiter in x)
        return sum(n * len(x) for row, n in rows if len(row) > 1 for x in row if is_value(x))

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    other = max((x for x in scores if x != " "), key=scores.__getitem__)
    if best != " " or not scores[other]:
        return best
    valued = [line for line in sample.elements() if any(map(is_value, line.split()))]

    def separates(line: str) -> bool:
        cells = split_line(line, other)
        packed = (x.split() for x in cells if " " in x and not is_value(x))
        return any(map(is_value, cells[1:])) and not any(all(map(is_value, x)) for x in packed)

    return other if 2 * sum(map(separates, valued)) > len(valued) else best


def _frame(rows: list[Row], width: int) -> pl.DataFrame:
    columns = ([cell or None for cell in cells] for cells in columns_of(rows, width))
    return pl.DataFrame([pl.Series(str(j), x, pl.String) for j, x in enumerate(columns)])


class Window(NamedTuple):
    """Some lines in a row. Lines count from 0 here, and from 1 in messages and flags."""

    first: int
    lines: list[str]
    rows: list[Row]
    whole: bool  # no line follows

    def after(self, line: int) -> "Window":
        skipped = line - self.first
        return Window(line, self.lines[skipped:], self.rows[skipped:], self.whole)


def check_width(columns: int) -> None:
    limits.check_limit("The number of columns", columns, limits.MOST_COLUMNS, "Use a long table.")


class TextTable:
    typed = False
    partition_keys = categories = frozenset[int]()
    other_sheets: Sequence[str] = ()  # of its workbook, that hold numbers

    def __init__(self, source: Path | bytes, flags: ReadFlags) -> None:
        """`source` is a file, or else text in UTF-8."""
        csv.field_size_limit(max(csv.field_size_limit(), limits.LONGEST_LINE))
        self._source, self._stop = source, flags.last_line
        self._encoding = _encoding(source, flags.encoding) if isinstance(source, Path) else "utf-8"
        named = {name: mark for mark, name in _DELIMITERS.items()} | {"\\t": "\t"}
        self.delimiter = named.get(flags.delimiter or "", flags.delimiter or "")
        if len(self.delimiter.encode()) > 1:
            raise InputError(f"{flag('delimiter')} takes one plain character, or tab or space.")
        first = 0 if flags.header_line is None else (flags.header_line or flags.first_line or 1) - 1
        self.head = self._window = self._new_window(first)
        name = _DELIMITERS.get(self.delimiter)
        self.words = f"{name or repr(self.delimiter)}-separated"
        self.settings: dict[str, object] = {"delimiter": name or self.delimiter}
        if self._encoding != "utf-8":
            self.words += f" {self._encoding}"
            self.settings["encoding"] = self._encoding

    @contextmanager
    def _text(self) -> Iterator[IO[str]]:
        source, encoding = self._source, self._encoding.replace("utf-8", "utf-8-sig")
        try:
            data = _open(source) if isinstance(source, Path) else io.BytesIO(source)
            with io.TextIOWrapper(data, encoding) as file:
                yield file
        except UnicodeError:
            remedy = f"Name its {flag('encoding')}, or export it as CSV."
            raise InputError(f"This is not text in {self._encoding}. {remedy}") from None

    def lines(self, first: int = 0) -> Iterator[str]:
        with self._text() as file:
            yield from _records(map(_without_nuls, itertools.islice(file, first, self._stop)))

    def _new_window(self, first: int) -> Window:
        lines, size, whole = list[str](), 0, True
        for line in self.lines(first):
            lines.append(line)
            size, most = size + len(line), HEAD_CHARACTERS * (1 if len(lines) > _SHORT else 16)
            if not (whole := len(lines) <= HEAD_LINES and (size <= most or len(lines) <= 8)):
                break
        self.delimiter = self.delimiter or _detect_delimiter(lines)
        rows = [split_line(line, self.delimiter) for line in lines]
        check_width(max(map(len, rows), default=0))
        return Window(first, lines, rows, whole)

    def window(self, first: int) -> Window:
        """Enough lines from this one on to tell what kind of table they hold."""
        old = self._window
        if first < old.first or not (old.whole or first <= old.first + len(old.lines) // 2):
            self._window = self._new_window(first)
        return self._window.after(first)

    def _parse(self, text: str, width: int) -> pl.DataFrame:
        """Polars is fast, but only a line at a time forgives spaces and irregular quoting."""
        schema, mark = {str(i): pl.String for i in range(width)}, self.delimiter
        if mark != " " and not ('"' in text and f'{mark} "' in text):
            with suppress(pl.exceptions.PolarsError):
                data = (mark.join(schema) + "\n" + text).encode()
                frame = pl.read_csv(data, separator=mark, schema=schema, truncate_ragged_lines=True)
                if frame.height == text.count("\n"):
                    return frame
        return _frame([split_line(x, mark) for x in _records(text.split("\n")[:-1])], width)

    def batches(self, start: int, width: int) -> Iterator[pl.DataFrame]:
        """Every line from number `start` on, as a row of `width` strings. The batches grow, so
        that each of a file's many short tables costs little."""
        _, _, rows, whole = self.window(start)
        parts = [rows[:_SHORT], rows[_SHORT:]] if start > _SHORT else [rows]
        yield from (_frame(part, width) for part in parts if part)
        line, size, stop = start + len(rows), BLOCK_CHARACTERS // 16 + 1, self._stop or 1 << 62
        with self._text() as file:
            deque(itertools.islice(file, 0 if whole else line), 0)
            while not whole and line < stop and (text := file.read(size) + file.readline()):
                for _ in range(5 if '"' in text else 0):  # A quoted cell may span lines.
                    if text.count('"') % 2 == 0:
                        break
                    text += file.readline()
                batch = self._parse(_without_nuls(text if text[-1] == "\n" else text + "\n"), width)
                yield batch[: stop - line]
                line, size = line + batch.height, BLOCK_CHARACTERS
