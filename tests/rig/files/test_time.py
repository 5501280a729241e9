from datetime import UTC, datetime

import pytest

from rig.errors import InputError
from rig.files.tables import table


def record(times, heading="time_s"):
    return f"{heading};current_a;voltage_v\n" + "".join(f"{time};1;3.7\n" for time in times)


@pytest.mark.parametrize(
    ("heading", "cells", "expected"),
    [
        ("Time", ["0:00:01.5", "144:02:18"], [1.5, 518538]),
        ("TestTime", ["  0d 00:00:5", "1d 02:00:0,25"], [5, 93600.25]),
        ("Test Time", [":0:00:00:01", ":1:00:00:02"], [1, 86402]),
        ("Time(h:m:s:ms)", ["0:00:01:500", "25:00:00:001"], [1.5, 90000.001]),
        ("Time", ["23:59:59", "1 day, 0:00:01"], [86399, 86401]),
        ("Time", ["11:59:59 PM", "12:00:01 AM"], [86399, 86401]),
        ("Time (h:mm)", ["0:30", "2:00"], [1800, 7200]),
        ("Time", ["00:30.5", "02:00.0"], [30.5, 120]),
        ("Prog Time", ["59:50.5", "00:00.5"], [3590.5, 3600.5]),
        ("Date Time", ["05.06.2024 10:00", "05.07.2024 10:00"], [0, 30 * 86400]),
        ("Test (Min)", ["0", "1.5"], [0, 90]),
        ("Timestamp", ["1700000000.25", "1700000001.35"], [0, 1.1]),
        ("time/s", ["11/20/2024 11:38:41.707", "11/21/2024 11:38:48.171"], [0, 86406.464]),
        ("Date Time", ["05/06/2024 23:59:59", "05/07/2024 00:00:01"], [0, 2]),
        ("Date Time", ["05/06/2024 23:59:59", "06/06/2024 00:00:01"], [0, 2]),
        ("Date Time", ["31.12.2023 23:59:59,5", "01.01.2024 00:00:01"], [0, 1.5]),
        ("DPT Time", ["30-Nov-23 11:59:00 PM", "1-Dec-23 12:01:00 AM"], [0, 120]),
        ("Date", ["2024-10-27T02:59:00+02:00", "2024-10-27T02:01:00+01:00"], [0, 120]),
    ],
)
def test_time_in_each_notation(read, heading, cells, expected):
    assert read(record(cells, heading)).time_s == expected


@pytest.mark.parametrize(
    ("heading", "cells", "message"),
    [
        ("Time", ["01:30", "01:31"], "line 2: 01:30 .* h:mm or mm:ss"),
        ("Date", ["01/02/2024 10:00", "03/05/2024 10:00"], "line 3: .* day or the month first"),
        ("Date", ["45356.5", "45356.6"], "spreadsheet's dates.*--time-unit"),
        ("Time", ["1700000000000", "1700000001000"], "milliseconds.*--time-unit"),
        ("time_s", range(9, 0, -1), "line 3: time goes back .* newest row is first"),
    ],
)
def test_time_that_could_be_misread_is_refused(read, heading, cells, message):
    with pytest.raises(InputError, match=message):
        read(record(cells, heading))


def test_dates_give_the_start_and_reveal_a_missing_unit(read):
    result = read("Time,Date,I/A,U/V\n1,2024-03-05 10:01:00Z,1,3.7\n3,2024-03-05 10:03:00Z,1,3.7\n")
    assert result.time_s == [60, 180]
    assert result.record.started_unix_s == datetime(2024, 3, 5, 10, tzinfo=UTC).timestamp()


def test_dates_overrule_a_wrong_unit_and_a_flag_overrules_them(read):
    rows = "".join(f"{n * 20_000},{1_700_000_000 + n * 20},1,3.7\n" for n in range(3))
    content = f"test_time_second,unix_time_second,current_ampere,voltage_volt\n{rows}"
    result = read(content)
    assert result.time_s == [0, 20, 40]
    assert "is in ms, whatever its heading says" in result.notes
    assert read(content, units={"time": "s"}).time_s == [0, 20_000, 40_000]


def test_a_long_pause_is_not_taken_for_another_unit(read):
    rows = "0,2024-03-05 10:00:00,1,3\n5,2024-03-05 10:00:05,1,3\n10,2024-03-05 10:10:00,1,3\n"
    assert read(f"time_s,Date,I/A,U/V\n{rows}").time_s == [0, 5, 10]
    rows = "0,2024-03-05 10:00,1,3\n1,2024-03-05 10:01,1,3\n"  # Dates without seconds.
    assert read(f"time_s,Date,I/A,U/V\n{rows}").time_s == [0, 1]


def test_a_date_and_a_time_of_day_beside_the_test_time_give_the_start(read):
    result = read("~Time[h]\tDate\tTime\tI[A]\tU[V]\n1\t21.02.2024\t11:00:00\t1\t3.7\n")
    assert result.record.started_unix_s == datetime(2024, 2, 21, 10).timestamp()


@pytest.mark.parametrize("next_day", ["05.07.2022", "06.06.2022"])
def test_biologic_may_put_the_month_first_between_dots(read, next_day):
    rows = f"05.06.2022 23:59:58,5\t3,6\t0\n{next_day} 00:00:08,5\t3,6\t0\n"
    assert read(f"time/s\tEcell/V\tI/mA\n{rows}").time_s == [0, 10]


def test_a_date_and_a_time_of_day_in_two_columns_span_days(read):
    rows = "05.06.2024,23:59:58,1,3.7\n08.06.2024,00:00:03,1,3.7\n"
    assert read(f"Date,Time,I/A,U/V\n{rows}").time_s == [0, 2 * 86400 + 5]


def test_a_start_whose_month_is_unclear_is_not_guessed(read):
    result = read("time_s,Date,I/A,U/V\n0,05/06/2024 10:00:00,1,3.7\n")
    assert result.record.started_unix_s is None


def test_time_that_restarts_with_each_step_is_joined(read):
    rows = [(0, 1), (10, 1), (20, 1), (0, 2), (5, 2), (9, 2)]
    text = "time_s,step,current_a,voltage_v\n" + "".join(f"{t},{n},1,3.7\n" for t, n in rows)
    assert read(text).time_s == [0, 10, 20, 20, 25, 29]


def test_a_zero_time_at_a_steps_start_is_a_slip_and_no_restart(read):
    rows = [(0, 1), (10, 1), (20, 1), (0, 2), (25, 2), (29, 2)]
    text = "time_s,step,current_a,voltage_v\n" + "".join(f"{t},{n},1,3.7\n" for t, n in rows)
    assert read(text).time_s == [0, 10, 20, 25, 29]


@pytest.mark.parametrize("block_rows", [2, 3, 5, 5000])
class TestOrder:
    @pytest.fixture(autouse=True)
    def blocks_of_any_size(self, monkeypatch, block_rows):
        monkeypatch.setattr(table, "_BLOCK_ROWS", block_rows)

    def test_stray_times_are_left_out_and_repeated_ones_kept(self, read):
        result = read(record([1, 2, 0, 3, 3, 1e6, 4, 5, 6, 0, 0, 7, 0]))
        assert result.time_s == [1, 2, 3, 3, 4, 5, 6, 7]
        assert "5 rows whose time is out of order, the first on line 4" in result.notes

    def test_a_second_run_needs_a_decision(self, read):
        text = record([*range(8), *range(5)])
        with pytest.raises(InputError, match="line 10: time goes back from 7 s to 0 s"):
            read(text)
        assert read(text, backward_time="join").time_s == [*range(8), *range(7, 12)]
        assert read(text, backward_time="drop").time_s == list(range(8))
