"""Cell files, and the built-in cells."""

import textwrap
from collections.abc import Collection, Mapping, MutableMapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import tomlkit
from pydantic import BaseModel

from estimators import NAMES
from rig.cell import Cell, Limits, Model, Ocv
from rig.errors import InputError
from rig.files.output import replacing
from rig.files.toml import Keys, TomlFile

BUILTIN_NAMES = ("demo-nmc", "demo-lfp")

_TABLES: dict[Keys, type[BaseModel]] = {
    (): Cell,
    ("limits",): Limits,
    ("ocv",): Ocv,
    ("model",): Model,
}


def is_builtin(name: str | Path) -> bool:
    """Whether `name` is a built-in cell. It wins over a file; `./demo-nmc` names the file."""
    return str(name).lower() in BUILTIN_NAMES


def load_cell(name: str | Path) -> Cell:
    """The cell that a file describes, or a built-in one."""
    file = TomlFile(_path_of(name))
    cell = file.validate(Cell, _known_keys)
    for unknown in cell.estimators.keys() - set(NAMES):
        (nearest,) = get_close_matches(unknown, NAMES, n=1, cutoff=0)
        raise InputError(
            f"{file.locate(('estimators', unknown))}: there is no estimator {unknown}. "
            f"Did you mean {nearest}?"
        )
    return cell


def update_cell_file(
    target: Path, changes: Mapping[str, Any], base: Path | Cell | None = None
) -> None:
    """Write `base` with `changes` to `target`, keeping comments and all that is not changed.

    Without `base`, it starts from `target` if that exists. A table in `changes` replaces the old
    one whole, except that `estimators` is merged by name. None removes a key.
    """
    if isinstance(base, Cell):
        document = tomlkit.document()
        _merge(document, base.model_dump(exclude_defaults=True))
    elif base is not None or target.is_file():
        document = tomlkit.parse(TomlFile(_path_of(base) if base else target).text)
    else:
        document = tomlkit.document()
    _merge(document, changes)
    text = tomlkit.dumps(document)
    try:
        TomlFile(target, text).validate(Cell, _known_keys)
    except InputError as error:
        raise InputError(f"{target} was not written, as it would be invalid.\n{error}") from None
    with replacing(target) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _path_of(name: str | Path) -> Path:
    if is_builtin(name):
        return Path(__file__).with_name("cells") / f"{str(name).lower()}.toml"
    path = Path(name)
    if not path.suffix and not path.exists() and get_close_matches(str(name), BUILTIN_NAMES):
        raise InputError(
            f"{name} is neither a file nor a built-in cell ({', '.join(BUILTIN_NAMES)})."
        )
    return path


def _known_keys(table: Keys) -> Collection[str]:
    return _TABLES[table].model_fields if table in _TABLES else ()


def _merge(table: MutableMapping[str, Any], changes: Mapping[str, Any]) -> None:
    for name, value in changes.items():
        key = next((written for written in table if written.lower() == name), name)
        if isinstance(value, BaseModel):
            value = value.model_dump()
        if value is None:
            table.pop(key, None)
        elif isinstance(value, Mapping):
            if not isinstance(table.get(key), MutableMapping):
                table[key] = tomlkit.table(is_super_table=name == "estimators")
            if name != "estimators":
                for stale in [old for old in table[key] if old.lower() not in value]:
                    del table[key][stale]
            _merge(table[key], value)
        else:
            table[key] = _wrapped(value) if isinstance(value, list | tuple) else value


def _wrapped(values: Collection[float]) -> tomlkit.items.Array:
    """A list of numbers, over several lines if it is long."""
    text = ", ".join(repr(float(value)) for value in values)
    if len(text) > 76:
        lines = textwrap.fill(text, 96, initial_indent="    ", subsequent_indent="    ")
        text = f"\n{lines},\n"
    return tomlkit.array(f"[{text}]")
