"""What a table's rows mean: how long each is held, and which tables cannot be played."""

from collections.abc import Sequence

from profiles.bounds import MAX_AMOUNT, MAX_DURATION_S, MAX_TABLE_ROWS
from profiles.errors import PlanError
from profiles.vehicle import Vehicle
from profiles.waveform import Shape, Table

_FASTEST_M_S = 150.0


def shape_of(table: Table, vehicle: Vehicle, as_recorded: bool = False) -> Shape:
    """The table from its first time on. A speed table gives the vehicle's battery power.

    With `as_recorded`, a value is held up to its row's time, as in a cycler's record.
    """
    _check(table)
    # Whole microseconds: a record that starts at a Unix time has rounding noise below them.
    time_s = [round(row_s - table.time_s[0], 6) for row_s in table.time_s]
    if time_s[-1] == 0:
        raise PlanError("it needs rows at two different times at least")
    if time_s[-1] > MAX_DURATION_S:
        raise PlanError(f"it lasts over {MAX_DURATION_S / 86400:g} days; give its times in seconds")
    if table.kind == "speed_m_s":
        speed_at = dict(zip(time_s, table.values, strict=True))
        edges_s = list(speed_at)
        return Shape(edges_s, vehicle.battery_power_w(edges_s, list(speed_at.values())))
    if as_recorded:
        return _held(time_s, table.values[1:])
    if table.values[-1] in (0, table.values[-2]):
        return _held(time_s, table.values[:-1])
    previous_s = next(row_s for row_s in reversed(time_s) if row_s < time_s[-1])
    return _held([*time_s, round(2 * time_s[-1] - previous_s, 6)], table.values)


def _held(edges_s: Sequence[float], values: Sequence[float]) -> Shape:
    lasting = [k for k in range(len(values)) if edges_s[k + 1] > edges_s[k]]
    return Shape([*(edges_s[k] for k in lasting), edges_s[-1]], [values[k] for k in lasting])


def _check(table: Table) -> None:
    if table.kind not in ("current_a", "power_w", "speed_m_s"):
        raise PlanError(f"its kind is {table.kind!r}; use current_a, power_w or speed_m_s")
    if len(table.time_s) > MAX_TABLE_ROWS:
        raise PlanError(f"it has more than {MAX_TABLE_ROWS:,} rows; thin it out or shorten it")
    if len(table.time_s) != len(table.values):
        raise PlanError("it needs one value for each time")
    if len(table.time_s) < 2:
        raise PlanError("it needs rows at two different times at least")
    before_s = table.time_s[0]
    for time_s, value in zip(table.time_s, table.values, strict=True):
        if not (abs(time_s) < MAX_AMOUNT**2 and abs(value) < MAX_AMOUNT):
            raise PlanError(f"the row {time_s:.12g} s, {value:g} cannot be played; take it out")
        if time_s < before_s:
            raise PlanError(
                f"its time goes back from {before_s:.12g} to {time_s:.12g} s; give the time since "
                "the table's start, in order"
            )
        if table.kind == "speed_m_s" and not 0 <= value <= _FASTEST_M_S:
            raise PlanError(
                f"its speed at {time_s:.12g} s is {value:g} m/s, outside 0 to {_FASTEST_M_S:g}; "
                "check the column's unit and sign"
            )
        before_s = time_s
