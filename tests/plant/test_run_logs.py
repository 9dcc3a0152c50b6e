"""A run's log, as loggers and spreadsheets save it, on an even grid."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from dira_plant.reading import text
from dira_plant.reading.runs import samples
from dira_plant.reading.runs.grid import on_grid
from dira_plant.reading.runs.samples import Choice, read_samples
from dira_protocol import InputError

K = np.arange(80)
U, Y = 10.0 * (K // 7 % 3), 20.125 + K / 4
CLEAN = np.column_stack([U, Y])
MIDNIGHT = datetime(2024, 2, 1, 23, 59)  # a minute before
NAMED, NUMBERED = Choice(["time"], ["u"], ["y"]), Choice(["0"], ["1"], ["2"])


def table(time=lambda k: 2 * k, u=lambda k: U[k], y=lambda k: Y[k], rows=K, header="time,u,y"):
    return "".join(f"{line}\n" for line in [header, *(f"{time(k)},{u(k)},{y(k)}" for k in rows)])


def dated(form, start=MIDNIGHT):
    return table(lambda k: (start + timedelta(seconds=2 * int(k))).strftime(form))


def zoned(k, form="%Y-%m-%dT%H:%M:%S%z"):
    """The clocks go back by an hour."""
    moment = MIDNIGHT.replace(tzinfo=timezone(timedelta())) + timedelta(seconds=2 * int(k))
    return moment.astimezone(timezone(timedelta(hours=2 if k < 40 else 1))).strftime(form)


PLAIN = table()
HALVES = table(rows=K[:40]), table(rows=K[40:])


@pytest.fixture(params=[2**20, 300], ids=["whole", "in blocks"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", request.param)

    def read(content, choice=NAMED, dt=None, unit=None):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return on_grid(read_samples(path, choice.complete, unit), dt)

    return read


def test_rows_that_are_left_out_at_an_end_are_named(read):
    grid = read(table(u=lambda k: U[k] if k < 60 else ""))
    assert len(grid.values) == 60 and grid.notes[0].startswith("Lines 61 to 81 were left out")


SAVED = {
    "plain": PLAIN,
    "title and units": "Step test, run 2\n\n" + table(header="time,u,y\ns,V,K"),
    "units of ms": table(lambda k: 2000 * k, header="time,u,y\n[ms],[%],[°C]"),
    "units in a comment": table(lambda k: 2000 * k, header="# time,u,y\n# ms,W,K"),
    "units of minutes": table(lambda k: k / 30, header="time,u,y\nmin,W,K"),
    "Unix ms": table(lambda k: 1_700_000_000_000 + 2000 * k),
    "semicolons": PLAIN.replace(",", ";").replace(".", ","),
    "tabs and commas": PLAIN.replace(",", "\t").replace(".", ","),
    "spaces": PLAIN.replace(",", "   "),
    "quoted": '"' + PLAIN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "UTF-16": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "BOM": PLAIN.encode("utf-8-sig"),
    "Windows-1252": ("Prüfstand\n" + PLAIN).encode("cp1252"),
    "no last line end": PLAIN[:-1],
    "cut in a number": PLAIN + "160,20.0,4",
    "cut in a row": PLAIN + "16",
    "header again": "".join(HALVES),
    "title again": "Logger 1.2 started\n".join(["", *HALVES]),
    "overlap": table(rows=[*K[:50], *K[30:]]),
    "newest first": table(rows=K[::-1]),
    "swapped": table(rows=[*K[:20], 21, 20, *K[22:]]),
    "a row twice": table(rows=[*K[:20], *K[19:]]),
    "inputs on change": table(u=lambda k: "" if k % 7 else U[k]),
    "an input's NaN": table(u=lambda k: "#N/A" if k == 9 else U[k]),
    "an input's stand-in": table(u=lambda k: -999 if k == 9 else U[k]),
    "a time left empty": table(lambda k: "" if k == 9 else 2 * k),
    "remarks": table(y=lambda k: f"{Y[k]},ok" + ", door open" * int(k == 9), header="time,u,y,z"),
    "tall cells": table(y=lambda k: f'{Y[k]},"a\nb"' if k == 2 else Y[k], header='time,u,y,"z\nz"'),
    "totals": PLAIN + "Mean,10,30\nExported 2024-02-02\n",
    "jitter": table(lambda k: 2 * k + 0.02 * (k % 3)),
    "ISO": dated("%Y-%m-%dT%H:%M:%S.%fZ"),
    "ISO with a space": dated("%Y-%m-%d %H:%M:%S"),
    "a clock change": table(zoned),
    "a clock change, day first": table(lambda k: zoned(k, "%d.%m.%Y %H:%M:%S %z")),
    "time of day": dated("%H:%M:%S"),
    "day first": dated("%d/%m/%Y %H:%M:%S"),
    "month first": dated("%m/%d/%y %I:%M:%S %p"),
    "month named": dated("%a %b %d %H:%M:%S %Y"),
    "minutes and seconds": table(
        lambda k: f"{k // 30}:{2 * k % 60:02}", header="time,u,y\nmm:ss,,"
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_it_reads_like_a_clean_one(read, form):
    grid = read(SAVED[form])
    assert (grid.dt, grid.starts) == (2, (0,))
    np.testing.assert_array_equal(grid.values, CLEAN)


@pytest.mark.parametrize(
    ("content", "choice", "unit"),
    [
        (table(header=""), NUMBERED, None),
        (table(lambda k: f",{2 * k}", header=",t,a,a"), NUMBERED, None),
        (table(lambda k: 2000 * k, header="elapsedMillis,u,y"), NUMBERED, None),
        (table(lambda k: 20 * k, header="Time (100 ms),u,y"), NUMBERED, None),
        (table(lambda k: k, header="step,u,y"), NUMBERED, 2.0),
        (table(header="TIME,U,Y"), NAMED, None),
        (table(header="seconds of day,u,y"), NUMBERED, None),
        (table(header="Logged in one day, at rig A, by hand\nSecond try"), NUMBERED, None),
        (dated("%d.%m.%Y,%H:%M:%S").replace("time", "d,t"), Choice(["d", "t"], ["u"], ["3"]), None),
    ],
)
def test_columns_go_by_name_or_position(read, content, choice, unit):
    grid = read(content, choice, unit=unit)
    assert grid.dt == 2
    np.testing.assert_array_equal(grid.values, CLEAN)


def test_a_switch_is_0_or_1(read):
    grid = read(table(u=lambda k: "ON" if U[k] else "off"))
    np.testing.assert_array_equal(grid.values[:, 0], U > 0)


@pytest.mark.parametrize("cell", ["", "NaN", "#N/A", "-", "null", "inf", "-999", "+9.9E+37"])
def test_a_missing_reading_stays_missing(read, cell):
    grid = read(table(y=lambda k: cell if 30 <= k < 33 else Y[k]))
    np.testing.assert_array_equal(grid.values[:, 1], np.where((K >= 30) & (K < 33), np.nan, Y))


def test_a_few_lost_rows_hold_the_input_and_have_no_reading(read):
    grid = read(table(rows=np.delete(K, [30, 31])))
    np.testing.assert_array_equal(grid.values.T, [U, np.where(K // 2 == 15, np.nan, Y)])


@pytest.mark.parametrize(
    ("content", "kept"),
    [
        (table(rows=np.delete(K, range(30, 50))), np.delete(K, range(30, 50))),
        (table(u=lambda k: "" if 30 <= k < 50 else U[k]), np.delete(K, range(30, 50))),
        (table(lambda k: 2 * (k if k < 30 else k - 30)), K),
        (table(lambda k: 2 * k - 3600 * (k >= 30)), K),
    ],
    ids=["gap", "inputs unknown", "restart", "clock set back"],
)
def test_a_segment_ends_where_the_inputs_are_unknown(read, content, kept):
    grid = read(content)
    assert grid.starts == (0, 30)
    np.testing.assert_array_equal(grid.values, CLEAN[kept])


def test_a_pause_is_bridged_only_if_the_input_is_unlikely_to_have_moved_in_it(read):
    rows = np.delete(K, range(22, 28))
    assert read(table(u=lambda k: 10 * (k > 40) + 0.1 * (k % 2), rows=rows)).starts == (0,)
    assert read(table(u=lambda k: 10 * (k % 7 < 3), rows=rows)).starts == (0, 22)
    assert read(table(u=lambda k: 10 * (k > 25), rows=rows)).starts == (0, 22)


def test_uneven_times_keep_the_area_under_the_input(read):
    times = np.append(0, np.random.default_rng(0).uniform(1.2, 2.8, 79).cumsum())
    grid = read(table(lambda k: times[k], y=lambda k: 3 * times[k]))
    edges = grid.values[:, 1] / 3  # a ramp is interpolated exactly
    np.testing.assert_allclose(np.diff(edges), grid.dt, rtol=0.005)
    fine = np.linspace(edges[:-1], edges[1:], 2000, endpoint=False)
    held = U[np.searchsorted(times, fine + 1e-9) - 1].mean(axis=0)
    np.testing.assert_allclose(grid.values[:-1, 0], held, atol=0.02)


def test_a_longer_period_begins_its_steps_where_the_inputs_change(read):
    grid = read(table(rows=K[3:]), dt=14)
    assert grid.dt == 14
    np.testing.assert_array_equal(grid.values, CLEAN[7::7])


def test_a_slow_output_sets_the_period_unless_one_is_given(read):
    content = table(y=lambda k: "" if k % 2 else Y[k])
    np.testing.assert_array_equal(read(content).values.T, [U.reshape(-1, 2).mean(axis=1), Y[::2]])
    np.testing.assert_array_equal(read(content, dt=2).values.T, [U, np.where(K % 2, np.nan, Y)])


@pytest.mark.parametrize(
    ("content", "choice", "cause"),
    [
        (PLAIN, Choice(["time"], ["u"]), "give --outputs.*'time', 'u', 'y'"),
        (PLAIN, Choice(["time"], ["u"], ["z"]), "unknown column 'z'"),
        (PLAIN, Choice(["time"], ["u"], ["3"]), "no column 3; they count from 0 to 2"),
        (PLAIN, Choice(["time"], ["u"], ["1"]), "'u' is chosen twice"),
        (table(header=""), NAMED, "no header to find 'time'"),
        (table(header="time,u,u"), NAMED, "two columns are named 'u'"),
        (table(y=lambda k: f",{Y[k]}", header=""), Choice(["0"], ["1"], ["3"]), "2 is empty"),
        (table(y=lambda k: "2O.5" if k == 50 else Y[k]), NAMED, "line 52: '2O.5' in column 'y'"),
        (table(u=lambda k: "off" if k == 50 else U[k]), NAMED, "line 52: 'off' in column 'u'"),
        (table(y=lambda k: "20,5" if k == 50 else Y[k]), NAMED, "line 52: has 4 cells"),
        (table(lambda k: "1OO" if k == 50 else 2 * k), NAMED, "line 52: '1OO' is not a time"),
        (table(y=lambda k: ""), NAMED, "'y' holds no numbers"),
        (table(lambda k: k // 4), NAMED, "line 3: the time repeats"),
        (table(lambda k: k * 37 % 80), NAMED, "line .*: the time runs back"),
        (table(lambda k: f"{k // 60}:{k % 60:02}"), NAMED, "line 2: '0:00' may be hours or min"),
        (table(lambda k: 45000 + k / 43200), NAMED, "a spreadsheet's days"),
        (dated("%Y%m%d%H%M%S"), NAMED, "too large for seconds"),
        (table(header="step,u,y"), NUMBERED, "'step' names no unit"),
        (table(header="Logged for 2 h, rig A, by hand"), NUMBERED, "unit of time in doubt"),
        (table(header="time (m),u,y"), NUMBERED, "names no unit"),
        (
            table(lambda k: f"0{1 + k // 40 * 3}/02/2024 10:{k % 40:02}:00"),
            NAMED,
            "line 42: '04 02 2024' may have the day or the month first",
        ),
        (table(rows=K[:8]), NAMED, "fewer than 10 times"),
        ("", NAMED, "no rows"),
        (b"PK\3\4\0\0", NAMED, "not a text file"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_in_doubt_is_refused_with_its_cause(read, content, choice, cause):
    with pytest.raises(InputError, match=cause):
        read(content, choice)


def test_a_period_finer_than_the_log_is_refused(read):
    with pytest.raises(InputError, match="rows are 2 s apart"):
        read(PLAIN, dt=0.5)


def test_a_log_past_the_limit_is_refused_before_it_is_read(read, monkeypatch):
    monkeypatch.setattr(samples, "MAX_ROWS", 50)
    monkeypatch.delattr(text, "read_blocks")
    with pytest.raises(InputError, match="over the limit of 50 rows"):
        read(PLAIN)
