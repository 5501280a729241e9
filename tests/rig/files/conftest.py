from types import SimpleNamespace

import numpy as np
import pytest

from rig.files.records import ReadOptions, open_record


@pytest.fixture
def write(tmp_path):
    """Save text or bytes exactly as given."""

    def save(content, name="record.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def read(write):
    """Read a record whole: its columns as lists, and the `record` that tells of the file."""

    def read_whole(content, **options):
        path = write(content) if isinstance(content, str | bytes) else content
        with open_record(path, ReadOptions(**options)) as record:
            batches = list(record.batches())
        columns = {name: np.concatenate([b[name] for b in batches]).tolist() for name in batches[0]}
        return SimpleNamespace(record=record, notes=" ".join(record.notes), **columns)

    return read_whole
