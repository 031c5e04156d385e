"""Delimited text: its compression, its encoding, its delimiter, and its rows in blocks."""

import codecs
import csv
import gzip
import io
import itertools
import re
import zlib
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, ClassVar, NamedTuple

import polars as pl
from charset_normalizer import from_bytes

from bassjax.reading.files.other_formats import refuse_other_text
from bassjax.reading.instructions import ReadFlags, flag
from bassjax.reading.notation.cells import Row, columns_of, form_of, is_value
from bassjax.support import limits
from bassjax.support.limits import InputError

HEAD_LINES, HEAD_CHARACTERS, _FEWEST_HEAD_LINES = 3000, 1 << 18, 200
BLOCK_CHARACTERS = 8 << 20
_DELIMITERS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "pipe", " ": "space"}
_BLOCK_BYTES = 1 << 20
# A table has too few words to tell one code page from another.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_MOST_MESS = 10.0  # Units and signs look like mess to a detector that expects prose.


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if packed else path.open("rb")  # type: ignore[return-value]


def _checked_bytes(path: Path) -> Iterator[bytes]:
    size, total, line = path.stat().st_size, 0, 0
    try:
        with _open(path) as file:
            while block := file.read(_BLOCK_BYTES):
                total, end = total + len(block), max(block.rfind(b"\n"), block.rfind(b"\r"))
                line = line + len(block) if end < 0 else len(block) - end
                limits.check_limit("A line's length", line, limits.LONGEST_LINE, "Is this a table?")
                if total > size:
                    limits.check_packing(size, total, limits.LARGEST_UNPACKED)
                yield block
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"The gzip data is truncated or damaged ({error}).") from None


def _without_nuls(text: str) -> str:
    """Inside a cell they may stand for lost digits, so they leave a mark."""
    if "\0" not in text and "\x1a" not in text:
        return text
    return re.sub("\0+", "\ufffd", re.sub("[\0\x1a]+(?=[\n\t,;|]|$)", "", text))


def _first_bytes_beyond_ascii(path: Path) -> bytes:
    """The first block that is not ASCII. All are read, to hold the file to the limits."""
    sample = b""
    for block in _checked_bytes(path):
        if not sample and (not block.isascii() or b"\0" in block):
            # A full block may end inside a character.
            sample = block.rstrip(bytes(range(128, 256))) if len(block) == _BLOCK_BYTES else block
    return sample


def _encoding(path: Path, given: str | None) -> str:
    matches = from_bytes(
        _first_bytes_beyond_ascii(path), cp_isolation=_ENCODINGS, threshold=_MOST_MESS
    )
    possible = [name for match in matches for name in match.could_be_from_charset]
    # Bytes are hardly ever valid UTF-8 by chance.
    encoding = given or min(possible, key=lambda name: name != "utf_8", default=None)
    if not encoding:
        raise InputError(
            "This is not text in UTF-8, UTF-16 or a Western code page. "
            f"Name its {flag('encoding')}, or export it as CSV."
        )
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        raise InputError(f"There is no encoding {given!r}. Try utf-8, utf-16 or cp1252.") from None
    return "utf-8-sig" if name == "utf-8" else name


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one line by itself, so that a stray quote cannot swallow the next."""
    line = line.replace("\t", " ").strip() if delimiter == " " else line.rstrip("\n")
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def _records(lines: Iterable[str]) -> Iterator[str]:
    """Lines, but a quoted cell's line breaks become spaces, with blank lines to keep the count."""
    lines = iter(lines)
    while (line := next(lines, None)) is not None:
        if '"' not in line:
            yield line
            continue
        opens = line.count('"') % 2 and re.search(r'(^|[,;\t|] ?)"([^"]|"")*$', line)
        ahead = list(itertools.islice(lines, 5)) if opens else []
        closing = next((i for i, later in enumerate(ahead) if later.count('"') % 2), -1)
        yield from [""] * (closing + 1)
        yield " ".join(x.rstrip("\n") for x in [line, *ahead[: closing + 1]])
        if ahead:
            lines = itertools.chain(ahead[closing + 1 :], lines)


def _detect_delimiter(lines: list[str]) -> str:
    """The one that leaves the most characters in cells that are values. Spaces also stand inside
    names, so they are the delimiter only where no other separates the values."""
    sample = Counter(form_of(line[:2000]) for line in lines[:: max(1, len(lines) // 100)])

    def score(delimiter: str) -> int:
        rows = ((split_line(x, delimiter), n) for x, n in sample.items() if delimiter in x)
        return sum(
            n * len(cell) for row, n in rows if len(row) > 1 for cell in row if is_value(cell)
        )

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
    columns = enumerate(columns_of(rows, width))
    return pl.DataFrame(
        [pl.Series(str(j), [x or None for x in cells], pl.String) for j, cells in columns]
    )


class Window(NamedTuple):
    """Some lines in a row. Lines count from 0 here, and from 1 in messages and flags."""

    first: int
    lines: list[str]
    rows: list[Row]
    whole: bool  # no line follows

    def after(self, line: int) -> "Window":
        skipped = line - self.first
        return Window(line, self.lines[skipped:], self.rows[skipped:], self.whole)


class TextTable:
    named = False
    partition_keys: ClassVar[set[int]] = set()
    categories: ClassVar[set[int]] = set()
    other_sheets: Sequence[str] = ()  # of its workbook, that hold numbers

    def __init__(self, path: Path, flags: ReadFlags, origin: str | None = None) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), limits.LONGEST_LINE))
        self.path, self.encoding = path, _encoding(path, flags.encoding)
        self._stop = flags.last_line
        first = 0 if flags.header_line is None else (flags.header_line or flags.first_line or 1) - 1
        lines, whole = self._lines_from(first)
        if flags.header_line is None:
            refuse_other_text(lines)
        named = {name: mark for mark, name in _DELIMITERS.items()} | {"\\t": "\t"}
        self.delimiter = named.get(flags.delimiter or "", flags.delimiter) or _detect_delimiter(
            lines
        )
        if len(self.delimiter.encode()) != 1:
            raise InputError(f"{flag('delimiter')} takes one plain character, or tab or space.")
        self.head = self._window = self._split(first, lines, whole)
        name = _DELIMITERS.get(self.delimiter)
        encoding = "" if self.encoding == "utf-8-sig" else f" {self.encoding}"
        self.words = origin or f"{name or repr(self.delimiter)}-separated{encoding}"
        self.settings: dict[str, object] = {"delimiter": name or self.delimiter}
        self.settings |= {"encoding": self.encoding} if encoding else {}

    def _lines_from(self, first: int) -> tuple[list[str], bool]:
        lines, size = [], 0
        raw = self._read(lambda file: itertools.islice(file, first, self._stop))
        for line in _records(map(_without_nuls, raw)):
            lines.append(line.rstrip("\n"))
            size, count = size + len(line), len(lines)
            enough = (size > HEAD_CHARACTERS and count > _FEWEST_HEAD_LINES) or (
                size > 16 * HEAD_CHARACTERS and count > 8
            )
            if count > HEAD_LINES or enough:
                return lines, False
        return lines, True

    def all_lines(self) -> list[str]:
        return [line.rstrip("\n") for line in _records(map(_without_nuls, self._read(iter)))]

    def _split(self, first: int, lines: list[str], whole: bool) -> Window:
        rows = [split_line(line, self.delimiter) for line in lines]
        widest = max(map(len, rows), default=0)
        limits.check_limit(
            "The number of columns", widest, limits.MOST_COLUMNS, "Use a long table."
        )
        return Window(first, lines, rows, whole)

    def window(self, first: int) -> Window:
        """Enough lines from this one on to tell what kind of table they hold."""
        old = self._window
        if first < old.first or not (old.whole or first <= old.first + len(old.lines) // 2):
            self._window = self._split(first, *self._lines_from(first))
        return self._window.after(first)

    def _read(self, pieces: Callable[[IO[str]], Iterable[str]]) -> Iterator[str]:
        try:
            with io.TextIOWrapper(_open(self.path), self.encoding) as file:
                yield from pieces(file)
        except UnicodeError:
            raise InputError(
                f"This is not {self.encoding} text. Name its {flag('encoding')}."
            ) from None

    def _parse(self, text: str, width: int) -> pl.DataFrame:
        schema = {str(i): pl.String for i in range(width)}
        if self.delimiter != " ":
            try:
                data = (self.delimiter.join(schema) + "\n" + text).encode()
                frame = pl.read_csv(
                    data, separator=self.delimiter, schema=schema, truncate_ragged_lines=True
                )
                spaced_quote = '"' in text and f'{self.delimiter} "' in text
                if frame.height == text.count("\n") and not spaced_quote:
                    return frame
            except pl.exceptions.PolarsError:
                pass  # irregular quoting, which the slower reader forgives
        return _frame(
            [split_line(x, self.delimiter) for x in _records(text.split("\n")[:-1])], width
        )

    def batches(self, start: int, width: int) -> Iterator[pl.DataFrame]:
        """Every line from number `start` on, as a row of `width` strings. The window's lines come
        first and by themselves, so that a short block costs little."""
        _, lines, rows, whole = self.window(start)
        if lines:
            yield _frame(rows, width)
        start += len(lines)

        def blocks(file: IO[str]) -> Iterator[str]:
            deque(itertools.islice(file, start), 0)
            size = BLOCK_CHARACTERS // 16 + 1
            while text := file.read(size):
                text += file.readline()
                for _ in range(5 if '"' in text else 0):
                    if text.count('"') % 2 == 0:
                        break
                    text += file.readline()
                text, size = _without_nuls(text), BLOCK_CHARACTERS
                yield text if text.endswith("\n") else text + "\n"

        line = start
        for text in () if whole else self._read(blocks):
            batch = self._parse(text, width)
            if self._stop is not None and line + batch.height >= self._stop:
                yield batch.head(self._stop - line)
                return
            line += batch.height
            yield batch
