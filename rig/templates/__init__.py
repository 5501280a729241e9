"""The files that `cellrig init` writes."""

from importlib.resources import files


def names() -> list[str]:
    """The bench and the cell, then the plans."""
    found = sorted(entry.name for entry in files(__name__).iterdir())
    return [name for suffix in (".toml", ".plan") for name in found if name.endswith(suffix)]


def text(name: str) -> str:
    """What a template says."""
    return (files(__name__) / name).read_text(encoding="utf-8")
