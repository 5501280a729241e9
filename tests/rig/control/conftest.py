import itertools

import pytest

from tests.support.rehearsal import Rehearsal


@pytest.fixture
def rehearse(tmp_path):
    """Make a `Rehearsal`, each with a database of its own."""
    made, numbers = [], itertools.count()

    def make(plan, **options):
        made.append(Rehearsal(tmp_path / f"{next(numbers)}.db", plan, **options))
        return made[-1]

    yield make
    for rehearsal in made:
        rehearsal.close()
