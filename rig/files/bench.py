"""Bench files."""

from pathlib import Path

from drivers import Bench
from rig.files.toml import TomlFile


def load_bench(path: Path) -> Bench:
    """The bench that a file describes. Placeholder addresses pass, since `--sim` ignores them."""
    return TomlFile(path, verbatim_tables=[("channels",)]).validate(Bench)
