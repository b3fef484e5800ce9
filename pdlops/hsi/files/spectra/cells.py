"""Lines of text cut into cells, whatever the separator."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from statistics import median_low

_SPREADSHEET_ERROR = r"#(n/a|nv|[a-z/0]+[!?])"
_BLANK = re.compile(rf"-*|[?.]|n/?a|[-+]?(nan|inf|infinity)|null|none|{_SPREADSHEET_ERROR}", re.I)
_GROUPING = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_NUMBER = re.compile(
    r"[-+]?(\d+\.?|\d*[.,]\d+|\d{1,3}(,\d{3})+(\.\d*)?|\d{1,3}(\.\d{3})+(,\d*)?)([ed][-+]?\d+)?%?"
)
_TEXT_MARK = re.compile(r"""^'(?=[-+=@\d])|^="(.*)"$""")
_COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})(#|%|//|!)+\s*", re.I)
# On a tie the earlier wins. Two spaces stand for a run of two or more, or a tab.
_SEPARATORS = ("\t", ";", "|", "  ", " ", ",")
_SNIFFED_LINES = 20
_LONGEST_QUOTE = 5
JOINT = "\x1f"  # ASCII's unit separator
_ANY_DIGIT = str.maketrans("123456789", "0" * 9)
NUMBER, BLANK, TEXT = "n", "b", "t"


@dataclass(frozen=True)
class Row:
    """The cells of one line, counted from 1.

    They are kept as one string, since making an object of each takes most of a large table's time.
    """

    line: int
    text: str
    """The cells, joined by ``JOINT``."""
    kinds: str
    """``NUMBER``, ``BLANK`` or ``TEXT`` for each cell."""
    comment_mark: str = ""
    """What was cut from the start of the line, if it is a comment."""

    @classmethod
    def of(cls, line: int, cells: list[str], comment_mark: str = "") -> "Row":
        """Make a row of cells, of which each may itself be several joined ones."""
        text = JOINT.join(cells)
        return cls(line, text, _kinds(text.translate(_ANY_DIGIT)) if cells else "", comment_mark)

    @cached_property
    def cells(self) -> list[str]:
        """The cells one by one."""
        return self.text.split(JOINT)

    @property
    def is_comment(self) -> bool:
        """Whether the line starts with a comment mark."""
        return bool(self.comment_mark)

    @property
    def width(self) -> int:
        """How many cells there are."""
        return len(self.kinds)

    @property
    def filled_width(self) -> int:
        """The same without the empty cells at the end."""
        filled = self.text.rstrip(JOINT)
        return self.width - (len(self.text) - len(filled)) if filled else 0

    @cached_property
    def numbers(self) -> int:
        """How many cells are numbers."""
        return 0 if self.is_comment else self.kinds.count(NUMBER)

    def cell(self, column: int) -> str:
        """One cell."""
        return self.text.split(JOINT, column + 1)[column]

    def only(self, columns: Sequence[int]) -> "Row":
        """The row of these columns, which rise."""
        if columns and columns[-1] - columns[0] == len(columns) - 1:
            first, end = columns[0], min(columns[-1] + 1, self.width)
            text = self.text.rsplit(JOINT, self.width - end)[0].split(JOINT, first)[-1]
            return Row(self.line, text, self.kinds[first:end])
        return Row.of(self.line, [self.cells[i] for i in columns])


@lru_cache(maxsize=16)
def _kinds(spelling: str) -> str:
    """With all digits alike, a million numbers have only a few spellings to look at."""
    return "".join(map(_kind, spelling.split(JOINT)))


@lru_cache(maxsize=4096)
def _kind(cell: str) -> str:
    return NUMBER if is_number(cell) else BLANK if is_blank(cell) else TEXT


def plain_spelling(cell: str) -> str:
    """A cell in ASCII digits and lower case, without spaces between thousands."""
    cell = unicodedata.normalize("NFKC", cell)  # full-width digits, no-break spaces
    return _GROUPING.sub("", cell).replace("\u2212", "-").replace(" %", "%").lower()


def is_number(cell: str) -> bool:
    """Whether a cell is a number under some decimal mark."""
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(plain_spelling(cell)))


def is_blank(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return bool(_BLANK.fullmatch(cell))


def split(lines: list[str], first_line: int = 1) -> list[Row]:
    """Cut the non-empty lines at the separator that gives the most consistent rows."""
    records = list(_records(lines, first_line))
    separator = _separator(records)
    rows = [_row(n, line, separator) for n, line in records]
    return [row for row in rows if row.filled_width]


def _records(lines: list[str], first_line: int) -> Iterator[tuple[int, str]]:
    """The non-empty lines with their numbers; a quoted name may run over several."""
    at = 0
    while at < len(lines):
        line, count = lines[at], 1
        if line.count('"') % 2 and re.search(r'(^|[\t;|, ])"[^"]*(""[^"]*)*$', line):
            following = enumerate(lines[at + 1 : at + _LONGEST_QUOTE], 2)
            count = next((n for n, rest in following if rest.count('"') % 2), 1)
            line = " ".join(lines[at : at + count])
        if line.strip() and not re.fullmatch(r'"?sep=."?\s*', line):
            yield first_line + at, line
        at += count


def _separator(records: list[tuple[int, str]]) -> str:
    """The one that leaves the least text among the numbers, then the most rows of one width.

    Merely counting numbers would cut the heading "Soil 1" in two.
    """
    sample = records[:4] + records[4 :: max(1, len(records) // _SNIFFED_LINES)]
    scores = {}
    for separator in _SEPARATORS:
        rows = [_row(n, line, separator) for n, line in sample]
        widths: Counter[int] = Counter()
        for row in rows:
            widths[row.width] += row.numbers
        for width, numbers in widths.most_common(1):
            if numbers:
                alike = [row for row in rows if row.width == width]
                text = median_low(row.kinds.count(TEXT) for row in alike if row.numbers)
                scores[separator] = numbers, (width == 1, text, -len(alike))
    # A few lines of a header can be consistent too, but they hold few of the numbers.
    most = max((numbers for numbers, _ in scores.values()), default=0)
    ranks = {mark: rank for mark, (numbers, rank) in scores.items() if numbers >= 0.4 * most}
    best = min(ranks, key=ranks.__getitem__, default=",")
    return ";" if best == "," and _is_one_column([line.strip() for _, line in records]) else best


def _is_one_column(lines: list[str]) -> bool:
    """Whether lines such as ``0,25`` are single numbers: bands would not repeat a wavelength."""
    pairs = [line for line in lines if "," in line]
    if not all(re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?", line) for line in pairs):
        return False
    return any(re.search(r",0\d", line) for line in pairs) or all(line[0] == "0" for line in pairs)


def _row(number: int, line: str, separator: str) -> Row:
    comment = _COMMENT.match(line)
    line = line[comment.end() :] if comment else line
    line = line.replace(JOINT, " ")
    if separator == "  ":
        pieces = line.replace("\t", "  ").split("  ")
        line, separator = "\t".join(filter(None, map(str.strip, pieces))), "\t"
    elif separator == " ":
        line = " ".join(line.split())
    # Only the part up to the last quote needs a parser, and that is mostly just a name.
    quote = max(line.rfind('"'), line.rfind("'"))
    if quote < 0:
        cells = [_stripped(line, separator)]
    elif (end := line.find(separator, quote)) < 0:
        cells = _unquoted(line, separator)
    else:
        cells = [*_unquoted(line[:end], separator), _stripped(line[end + 1 :], separator)]
    return Row.of(number, cells, comment[0] if comment else "")


def _stripped(text: str, separator: str) -> str:
    text = text.replace(separator, JOINT)
    if text.isascii() and " " not in text and "\t" not in text:
        return text
    return JOINT.join(map(str.strip, text.split(JOINT)))


def _unquoted(text: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # with the wrong separator, a long line is one oversized cell
        cells = [text]
    # Spreadsheets mark text with an apostrophe or as ="...".
    return [
        _TEXT_MARK.sub(r"\1", c) if c.startswith(("'", "=")) else c for c in map(str.strip, cells)
    ]


def common_count(counts: list[int]) -> int:
    """The count that accounts for the most cells."""
    return max(Counter(counts).items(), key=lambda item: item[0] * item[1])[0]
