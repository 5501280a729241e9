"""A cycler's export as a stream of time, current and voltage."""

from rig.files.records.options import ReadOptions
from rig.files.records.record import Record, open_record

__all__ = ["ReadOptions", "Record", "open_record"]
