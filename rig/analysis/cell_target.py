"""The cell file that `ocv` or `fit` writes to, and what it must keep."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rig.cell import Cell
from rig.errors import InputError
from rig.files.cell import is_builtin, load_cell, update_cell_file
from rig.files.toml import TomlFile


class CellTarget:
    """A file to write, or None, and the cell to copy the rest from. Mistakes show at once."""

    def __init__(self, path: Path | None, base: str | Cell | None = None) -> None:
        self._path = path
        self._held = TomlFile(path).data if path and path.is_file() else {}
        self._base = Path(base) if isinstance(base, str) else base
        self._copied = load_cell(base) if isinstance(base, str) else base
        if path and is_builtin(path):
            raise InputError(f"{path} is a built-in cell. Give a file name, such as cell.toml.")
        if self._copied and self._held and self.cell_id != self._copied.id:
            raise InputError(
                f"{path} describes cell {self.cell_id}, not {self._copied.id}, and would be lost. "
                "Give another name with -o, or remove that file."
            )

    @property
    def cell_id(self) -> str:
        """The id that the file has, or else its name."""
        return str(self._held.get("id", self._path.stem if self._path else "cell")).strip()

    def whole_cell(self) -> Cell | None:
        """What the file describes, unless it is new or still waits for its capacity."""
        complete = self._held.keys() >= {"id", "capacity_ah"}
        return load_cell(self._path) if self._path and complete else None

    def write(self, changes: Mapping[str, Any]) -> list[str]:
        """Write the file, and return warnings about it."""
        if self._path is None:
            return []
        if self._held:
            # What the copied cell lacks stays as it is, such as limits that were added by hand.
            copied, held = _tables(self._copied), _tables(self.whole_cell())
            differing = {key: value for key, value in copied.items() if value != held.get(key)}
            update_cell_file(self._path, {**differing, **changes})
        else:
            update_cell_file(self._path, changes, self._base)
        if self._copied and self._copied.limits and is_builtin(self._copied.id):
            return [
                f"the [limits] in {self._path} are those of the made-up {self._copied.id}. "
                "Replace them before you run a real cell."
            ]
        return []

    def outcome(self, what: str) -> str:
        """What became of the results, and what the file still needs."""
        if self._path is None:
            return "Nothing was written: give a cell file with -o."
        text = f"Wrote {what} to {self._path}."
        if load_cell(self._path).limits is None:
            text += " To run it, even with --sim, add [limits] from the cell's data sheet."
        return text


def _tables(cell: Cell | None) -> dict[str, Any]:
    return cell.model_dump(exclude_defaults=True) if cell else {}
