"""A table of plain text that shows itself in a terminal or a notebook."""

import dataclasses
import html
import io
import math
from collections.abc import Sequence

_WIDTH = 80
_WIDEST_NUMBER = len("-1.234e-12")


def printable(text: str) -> str:
    """Spells out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def number(value: float, digits: int = 3) -> str:
    """A short form of a number, such as 0.0123, 4.56e-7 or inf."""
    if not math.isfinite(value):
        return str(float(value))
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


@dataclasses.dataclass(frozen=True)
class Table:
    """A title, rows of text and notes below them. Any of these may be empty.

    A `lead` is a sentence that stands first, and on one line however long it is.
    """

    title: str = ""
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()
    lead: str = ""

    def _width(self) -> int:
        """Returns 80, or more if a line of 80 characters could break a number."""
        # rich narrows the widest columns first, and puts two spaces between columns.
        widths = [
            max(len(line) for cell in column for line in cell.split("\n"))
            for column in zip(self.columns, *self.rows, strict=False)
        ]
        return max(_WIDTH, sum(min(x, _WIDEST_NUMBER) + 2 for x in widths) - 2)

    def text(self) -> str:
        """Returns the table as plain text."""
        from rich import box, console, table, text

        def plain(cell: str) -> text.Text:
            return text.Text(printable(cell))

        buffer = io.StringIO()
        screen = console.Console(
            file=buffer, width=self._width(), color_system=None, force_jupyter=False
        )
        if self.lead:
            screen.print(plain(self.lead), soft_wrap=True)
        if self.title:
            screen.print(plain(self.title))
        if self.rows:
            grid = table.Table(
                box=box.Box("    \n    \n -- \n" + "    \n" * 5, ascii=True),
                show_header=any(self.columns),
                show_edge=False,
                pad_edge=False,
                collapse_padding=True,
            )
            for column in self.columns:
                grid.add_column(plain(column), overflow="fold")
            for row in self.rows:
                grid.add_row(*map(plain, row))
            screen.print(grid)
        for note in self.notes:
            screen.print(plain(note))
        return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())

    def html(self) -> str:
        """The table as an HTML fragment, with all its text escaped."""

        def tag(name: str, content: str) -> str:
            escaped = html.escape(printable(content)).replace("\n", "<br>")
            return f"<{name}>{escaped}</{name}>"

        parts = [f"<p>{tag('strong', self.lead)}</p>"] if self.lead else []
        parts += [tag("h3", self.title)] if self.title else []
        if self.rows:
            lines = [[tag("th", c) for c in self.columns]] if any(self.columns) else []
            lines += [[tag("td", cell) for cell in row] for row in self.rows]
            body = "".join(f"<tr>{''.join(line)}</tr>" for line in lines)
            parts.append(f"<table>{body}</table>")
        return "\n".join(parts + [tag("p", note) for note in self.notes])


class Tabular:
    """Gives an object with `_tables` its text form and its form in a notebook."""

    def _tables(self, *, brief: bool) -> list[Table]:
        """The object's tables. Brief ones may leave out some horizons."""
        raise NotImplementedError

    def __repr__(self) -> str:
        texts = (table.text() for table in self._tables(brief=True))
        return "\n\n".join(filter(None, texts))

    def _repr_html_(self) -> str:
        return "\n".join(table.html() for table in self._tables(brief=True))


def tables_of(shown: Tabular) -> list[Table]:
    """All of an object's tables, with nothing left out."""
    return shown._tables(brief=False)
