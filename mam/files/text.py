"""Text and tables as people save them: any usual encoding, line end, delimiter and decimal mark."""

import codecs
import csv
import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mam.errors import InvalidModelError

PathLike = str | os.PathLike[str]

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DELIMITERS = "\t;|, "
_SAMPLE = 100  # Lines at each end of a file from which its delimiter is judged.
_BLANKS = re.compile(r"^[\s\u200b\ufeff]+|[\s\u200b\ufeff]+$")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '\u2019\u00a0\u2009\u202f]\d{{3}})+"
    fraction = r"\.\d*" if decimal == "." else r",\d+"
    digits = rf"(?:(?:{grouped}|\d+)(?:{fraction})?|[{decimal}]\d+)"
    return re.compile(rf"[-+\u2212\u2013]?(?:{digits}(?:e[-+\u2212]?\d+)?(?:\s?%)?|inf(?:inity)?)", re.IGNORECASE)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_MINUS_SIGNS = str.maketrans("\u2212\u2013", "--")
_MISSING = {"na", "n/a", "#n/a", "nan", "null", "none", "-", "?"}
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}|Err:\d+")
_DAMAGED_NUMBER = re.compile(r"^\W*\d|\d[.,]\d")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def fault(path: PathLike, line: int | None, cause: str) -> InvalidModelError:
    """The error for a malformed file."""
    return InvalidModelError(f"{os.fspath(path)}{f', line {line}' if line else ''}: {cause}")


def decode(data: bytes, path: PathLike) -> str:
    """Bytes as text with plain line ends. What is neither marked nor Unicode is taken as Windows-1252."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise fault(path, None, "this is a workbook or an archive, not text. Save it as CSV.")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if encoding is None and abs(even - odd) > len(data[:4096]) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise fault(path, line, f"the file starts as {encoding} but is not; save it again as UTF-8.") from None
        text = data.decode("cp1252", "replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise fault(path, None, "this is a binary file, not text.")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def read_text(path: PathLike) -> str:
    """A file as text: UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else Windows-1252."""
    return decode(Path(path).read_bytes(), path)


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


class Row(NamedTuple):
    line: int
    cells: list[str]


def _trimmed(cell: str) -> str:
    cell = _BLANKS.sub("", cell)
    return narrow if is_number(narrow := cell.translate(_FULL_WIDTH)) else cell


def _parse(lines: list[str], delimiter: str, path: PathLike) -> Iterator[Row]:
    """Rows that hold something, with cells trimmed and no empty ones at the end."""
    feed = (f"{line.strip() if delimiter == ' ' else line}\n" for line in lines)
    reader, line = csv.reader(feed, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for raw in reader:
            if raw and reader.line_num == len(lines) > line and raw[-1].endswith("\n"):
                raise fault(path, line, "a quotation mark is opened and never closed.")
            cells = [cell.strip() if cell.isascii() else _trimmed(cell) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise fault(path, line, f"{error}; is a quotation mark left open?") from None


def _fit(line: str, delimiter: str) -> tuple[int, bool]:
    """How many digits a delimiter leaves inside numbers, and whether it splits the line."""
    cells = next((row.cells for row in _parse([line], delimiter, "")), [])
    numbers = [cell for cell in cells if is_number(cell)]
    # Spaces also occur within names and notes, so they split only numbers, after at most a label.
    if delimiter == " " and (len(numbers) < max(len(cells) - 1, 2) or set(cells[0]) & set(",;")):
        return 0, False
    return sum(map(str.isdigit, "".join(numbers))), len(cells) > 1


def _find_delimiter(lines: list[str]) -> str:
    """The delimiter that fits most lines best."""
    filled = [line for line in lines if line.strip()]
    votes, divides_numbers, has_numbers = Counter[str](), set[str](), False
    for line in filled[:_SAMPLE] + filled[_SAMPLE:][-_SAMPLE:]:
        fits = {delimiter: _fit(line[:400], delimiter) for delimiter in _DELIMITERS}
        digits, splits = best = max(fits.values())
        winners = [delimiter for delimiter, fit in fits.items() if fit == best]
        votes.update(winners)
        divides_numbers.update(winners if digits and splits else ())
        has_numbers |= digits > 0
    winner = max(_DELIMITERS, key=votes.__getitem__)
    return winner if winner in divides_numbers or not has_numbers else "\t"


def _is_one_column(lines: list[str], path: PathLike) -> bool:
    """Whether lines such as 1,5 each hold one number with a decimal comma, and not two numbers."""
    filled = [(place + 1, line.strip()) for place, line in enumerate(lines) if line.strip(" \t,")]
    first = next((place for place, (_, line) in enumerate(filled) if _NUMBER[","].fullmatch(line)), len(filled))
    body = [line for _, line in filled[first:]]
    if first:
        return "," not in filled[first - 1][1] and 2 * sum(map(is_number, body)) > len(body)
    if not all(map(_NUMBER[","].fullmatch, body)):
        return False
    if any(re.search(r",0\d|^[^,]*$", line) for line in body):
        return True
    raise fault(
        path,
        filled[0][0],
        f"{body[0]!r} may be one number with a decimal comma, or two columns. Add a header that names each column.",
    )


class Delimited:
    """The rows of a CSV-like file. Empty rows, and the spaces round cells, are left out.

    `rows` holds them all. `header` is the row that names the columns, if any, and `body` what lies under it or
    under the title. Empty cells at the end of a row are dropped. Pass `several_columns` where one will not do.
    """

    def __init__(self, text: str, path: PathLike, *, several_columns: bool = False) -> None:
        self.path, lines = path, text.split("\n")
        if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
            self.delimiter, lines[0] = declared[1], ""
        else:
            lines = [line.rstrip(",;") for line in lines]  # After a single column, these would pass for text.
            self.delimiter = _find_delimiter(lines)
            if self.delimiter == "," and not several_columns and _is_one_column(lines, path):
                self.delimiter = ";"
        self.rows = list(_parse(lines, self.delimiter, path))
        if not self.rows:
            raise fault(path, None, "the file is empty.")
        while not any(row.cells[0] for row in self.rows):
            self.rows = [Row(row.line, row.cells[1:]) for row in self.rows]
        self.header, self.body = _split_header(self.rows)
        self._plain = self.delimiter in ",\t| " and not any("," in cell for row in self.body for cell in row.cells)
        self._marks = Counter(".") if self._plain else _count_marks(self.body)

    def number(self, cell: str, line: int) -> float:
        """A cell as a number, under this file's decimal mark; otherwise an error that gives the line."""
        if self._plain and cell[-1:].isdigit() and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if not marks:
            raise fault(self.path, line, f"{cell!r:.60} is not a number." if cell else "a cell is empty.")
        mark = self._decimal_mark(cell, marks, line) if "." in cell or "," in cell else "."
        plain = re.sub(rf"[^-+\w{mark}]", "", cell.translate(_MINUS_SIGNS)).replace(",", ".")
        return float(plain) / 100 if cell.endswith("%") else float(plain)

    def _decimal_mark(self, cell: str, possible: list[str], line: int) -> str:
        seen = [mark for mark, _ in self._marks.most_common()]
        if len(possible) == 1:
            if seen and possible[0] != seen[0]:
                cause = f"{cell!r} has the decimal mark {possible[0]!r}, but other numbers have {seen[0]!r}."
                raise fault(self.path, line, f"{cause} Use one mark throughout.")
            return possible[0]
        if len(seen) == 1:
            return seen[0]
        usual = "," if self.delimiter == ";" else "."
        if usual in cell:
            return usual
        raise fault(
            self.path,
            line,
            f"in {cell!r} the mark may stand before decimals or between thousands. "
            f"Write {cell + '0'!r} or {re.sub('[.,]', '', cell)!r}.",
        )


def _count_marks(rows: list[Row]) -> Counter[str]:
    """How many cells are numbers only under a decimal point, and how many only under a decimal comma."""
    marks: Counter[str] = Counter()
    for cell, count in Counter(cell for row in rows for cell in row.cells).items():
        possible = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(possible) == 1:
            marks[possible[0]] += count
    return marks


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("# ") or row.cells == ["#"]


def _is_words(row: Row, above: Row | None) -> bool:
    """Whether a row with no numbers may be a header, and is not a first row of data that has gone wrong."""
    if any(cell.lower() in _MISSING or _SPREADSHEET_ERROR.fullmatch(cell) for cell in row.cells):
        return False
    under_header = above is not None and above.line + 1 == row.line and len(above.cells) == len(row.cells)
    return not (under_header and any(map(_DAMAGED_NUMBER.search, row.cells)))


def _split_header(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """Data begins at the first row that is laid out like most others; the header is the row of words above it."""
    head = rows[: 2 * _SAMPLE]
    layouts = [tuple(i for i, cell in enumerate(row.cells[:_SAMPLE]) if is_number(cell)) for row in head]
    counts = Counter(layout for layout in reversed(layouts) if layout)
    if not counts:
        top = max(range(len(head)), key=lambda place: len(head[place].cells))
        return rows[top], rows[top + 1 :]
    begin = layouts.index(counts.most_common(1)[0][0])
    width = len(rows[begin].cells)
    # A faulty row of data is kept, to be reported: only words, or a short line above words, make a title.
    words = [
        place
        for place in range(begin)
        if not layouts[place] and _is_words(rows[place], rows[place - 1] if place else None)
    ]
    above = words[-1] if words else -1
    while above + 1 < begin and len(rows[above + 1].cells) < width and not is_number(rows[above + 1].cells[0]):
        above += 1
    body = [row for row in rows[above + 1 :] if not _is_comment(row)]
    if not words or words[-1] != above or len(rows[above].cells) <= layouts[begin][-1]:
        return None, body
    line, (first, *others) = rows[above]
    names = [first.removeprefix("# "), *others]
    return Row(line, names[1:] if first == "#" and len(others) == width else names), body


def read_delimited(path: PathLike, *, several_columns: bool = False) -> Delimited:
    return Delimited(read_text(path), path, several_columns=several_columns)
