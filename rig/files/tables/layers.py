"""Neware's nested export: record rows indented under a step's row, and that under a cycle's."""

from collections import Counter
from collections.abc import Iterable, Iterator

from rig.files.tables import quantities
from rig.files.tables.grids import Row
from rig.files.tables.headings import Heading, headings_of
from rig.files.tables.times import is_date


class Layers:
    """Makes one flat table: each record row gains its cycle, its step's type and a step count."""

    def __init__(self, headers: list[Row], first_rows: list[Row]) -> None:
        """`headers` has one for each layer, the record's last."""
        self._indents = list(map(indent, headers))
        in_rows = sorted(set(map(indent, first_rows)))
        records = [row for row in first_rows if indent(row) >= self._indents[-1]]
        self._padded = _is_padded(headers[-1], records)
        if self._padded and len(in_rows) == len(headers):
            self._indents = in_rows
        *outer, self._own = (headings_of(self._cells(header)) for header in headers)
        self._outer = [(len(headings), _carried(headings)) for headings in outer]
        added = [heading.text for _, carried in self._outer for heading in carried]
        self.headings = self._own + [
            Heading(*item) for item in enumerate([*added, "Step count"], len(self._own))
        ]
        widths = Counter(min(len(self._cells(row)), len(self._own)) for row in records)
        self._usual_width = max(widths, key=widths.__getitem__, default=0)
        dates = quantities.DATE.find(self._own)
        self._date_place = dates[0][0].heading.place if dates else len(self._own)

    def flattened(self, rows: Iterable[tuple[int, Row]]) -> Iterator[tuple[int, Row]]:
        """The record rows. One that does not fit its header is cut to a single cell."""
        steps = 0
        values = [[""] * len(carried) for _, carried in self._outer]
        for line, written in rows:
            depth, row = indent(written), self._cells(written)
            for layer, (width, carried) in enumerate(self._outer):
                if depth == self._indents[layer]:
                    filled = row + [""] * width
                    values[layer] = [filled[heading.place] for heading in carried]
                    steps += 1
                    # A cycle's first step may follow on the cycle's own line.
                    if layer + 1 < len(self._outer) and "".join(row[width:]).strip():
                        depth = self._indents[layer + 1]
                        row = self._cells([""] * depth + row[width:])
            if depth > self._indents[-2]:
                own = self._lined_up(row)
                added = [cell for cells in values for cell in cells]
                yield line, [*own, *added, str(steps)] if own else row[:1]

    def _cells(self, row: Row) -> Row:
        return list(filter(str.strip, row)) if self._padded else row

    def _lined_up(self, row: Row) -> Row | None:
        width = len(self._own)
        if len(row) < self._usual_width or "".join(row[width:]).strip():
            return None
        if self._padded and len(row) < width:
            # An empty cell is lost in the padding. A date in its place vouches for those before it.
            row = row[: self._date_place + 1]
            if len(row) <= self._date_place or not is_date(row[-1]):
                return None
        return row[:width] + [""] * (width - len(row))


def find_layers(above: list[Row], header: Row, below: list[Row]) -> Layers | None:
    """The layers, if the rows above a header are those of steps and cycles. None are blank."""
    headers = [header]
    for row in reversed(above[-2:]):
        headings = headings_of(row)
        is_layer = quantities.CYCLE.find(headings) or quantities.STEP.find(headings)
        if indent(row) >= indent(headers[0]) or not is_layer:
            break
        headers.insert(0, row)
    return Layers(headers, below) if len(headers) > 1 else None


def indent(row: Row) -> int:
    """How many empty cells a row starts with."""
    return next((place for place, cell in enumerate(row) if cell.strip()), len(row))


def _is_padded(header: Row, rows: list[Row]) -> bool:
    """Some versions line the columns up by eye, with more or fewer tabs from row to row."""
    titles = [heading.text for heading in headings_of(header)]
    too_long = sum(bool("".join(row[len(titles) :]).strip()) for row in rows)
    gapped = sum(not all(row[indent(row) : len(titles)]) for row in rows)
    return titles[indent(header) :].count("") > 1 or min(too_long, gapped) > len(rows) / 2


def _carried(headings: list[Heading]) -> list[Heading]:
    found = (quantity.find(headings) for quantity in (quantities.CYCLE, quantities.MODE))
    return [groups[0][0].heading for groups in found if groups]
