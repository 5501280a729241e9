"""A profile as the rows of a table that plays back the same."""

from collections.abc import Iterator

from profiles.waveform import Profile

_MOST_SECONDS = 100_000


def table_rows(profile: Profile, changes_only: bool = False) -> Iterator[tuple[float, float]]:
    """Times and held values, closed by a row of zero at the profile's end.

    A profile that changes only on whole seconds gets a row for each second, since most cyclers
    want even steps.
    """
    ends_s = profile.shape.edges_s[1:]
    on_seconds = profile.duration_s <= _MOST_SECONDS and all(map(float.is_integer, ends_s))
    for (start_s, value), end_s in zip(profile.rows(), ends_s, strict=True):
        count = int(end_s - start_s) if on_seconds and not changes_only else 1
        for second in range(count):
            yield start_s + second, value
    yield profile.duration_s, 0.0
