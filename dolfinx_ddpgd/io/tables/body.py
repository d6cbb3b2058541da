"""The rows under a table's header: which are comments, and whether the others line up with it."""

import re
from collections.abc import Iterator

from .header import Header
from .names import COMMENT_MARK, order_in_comment
from .numbers import cleaned, is_number
from .sheets import Row

# Cells such as #N/A, #DIV/0! and ####, which open with a comment mark but stand for a value.
_SPREADSHEET_ERROR = re.compile(r"#+|#[^\s\da-z]+0?[!?]?")


class TableBody:
    """The rows of values under a header.

    A row with too few or too many cells is taken only if no value can have slipped into another
    column, where it would be misread without a word.
    """

    def __init__(self, header: Header) -> None:
        self._header = header
        self._width = len(header.cells)
        self._parameter_columns = set(header.columns.values())

        # A delimiter at the end of the header makes columns without a name.
        named_columns = [column for column, name in enumerate(header.cells) if cleaned(name)]
        self._last_column = named_columns[-1]
        self._named_width = self._last_column + 1
        self._last_is_copied = self._last_column not in self._parameter_columns

    def rows(self) -> Iterator[Row]:
        """The rows of values, each with one cell for each column. Each call reads the file anew."""
        first_short_row = None
        last_column_is_used = False
        last_column_has_number = False

        for row in self._ragged_rows():
            if len(row.cells) != self._width:
                self._require_no_slip(row)
                if first_short_row is None and len(row.cells) < self._named_width:
                    first_short_row = row
                yield self._fitted(row)
                continue

            if self._last_is_copied and not last_column_has_number:
                last_cell = row.cells[self._last_column]
                if cleaned(last_cell):
                    last_column_is_used = True
                    last_column_has_number = is_number(last_cell)
            yield row

        # A row may leave out a last remark. Were that a number, any cell might be the missing one.
        last_column_holds_remarks = last_column_is_used and not last_column_has_number
        if first_short_row is not None and not last_column_holds_remarks:
            raise self._misaligned(first_short_row)

    def _ragged_rows(self) -> Iterator[Row]:
        """The rows of values with the cells that they have in the file."""
        header = self._header
        for row in header.sheet.rows():
            if row.number < header.first_row or row.cells == header.raw_cells:
                continue
            if self._is_comment(row):
                self._require_same_order(row)
            else:
                yield row

    def _is_comment(self, row: Row) -> bool:
        first_cell = row.cells[0].strip()
        if not COMMENT_MARK.match(first_cell):
            return False
        if len(row.cells) != self._width:
            return True
        if 0 in self._parameter_columns:
            return not _SPREADSHEET_ERROR.fullmatch(first_cell)
        # In a column that is only copied, "#1" may be the label of a row of values.
        return not any(is_number(row.cells[column]) for column in self._parameter_columns)

    def _require_same_order(self, comment: Row) -> None:
        """Refuse a commented header, as each of several joined files has, in another order."""
        names = [cleaned(name) for name in self._header.cells]
        order = order_in_comment(comment.cells, names)
        if order and order != names:
            raise ValueError(
                f"row {comment.number} names the columns in another order than the rows above "
                "have; give all rows one order"
            )

    def _require_no_slip(self, row: Row) -> None:
        """Refuse a row of another width than the header's, unless the difference is harmless."""
        cells = row.cells
        lacks_a_parameter = len(cells) <= max(self._parameter_columns)
        overflows = any(map(cleaned, cells[self._named_width :]))
        if lacks_a_parameter or overflows:
            raise self._misaligned(row)

        # An empty cell too many is harmless, unless it is the row's empty remark, pushed out by a
        # number that a decimal comma has cut in two.
        is_too_long = len(cells) > self._width
        if is_too_long and self._last_is_copied and is_number(cells[self._last_column]):
            raise self._misaligned(row)

    def _fitted(self, row: Row) -> Row:
        """A row with empty cells added or dropped at its end, to the header's width."""
        padded = row.cells + [""] * self._width
        return row._replace(cells=padded[: self._width])

    def _misaligned(self, row: Row) -> ValueError:
        """The error for a row whose cells do not line up with the header."""
        extra_cells = len(row.cells) - self._named_width
        if extra_cells > 0 and self._header.sheet.delimiter == ",":
            remedy = "put decimal commas in quotes, or separate the cells by semicolons"
        else:
            remedy = "give every row one cell for each column"
            if extra_cells == 1:
                remedy += ", and name a first column of row names too"

        reference = "the header names" if self._header.is_written else "the first row has"
        return ValueError(
            f"row {row.number} has {len(row.cells)} cells, but {reference} {self._named_width}; "
            f"{remedy}"
        )
