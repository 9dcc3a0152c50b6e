"""The table reader on time-stamped measurements, which are neither a matrix nor a packet log."""

import numpy as np
import pytest

from dira_plant.reading.cells import numbers, seconds
from dira_plant.reading.table import parse_table

ROWS = ["2024-03-01T23:59:59,50,20.5", "2024-03-02T00:00:00.5,,20.75", "2024-03-02T00:00:02,0,21"]
PLAIN = "\n".join(["time,heater,T", *ROWS])


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "Step test, run 2\n\n" + PLAIN.replace("T\n", "T\n-,[%],[°C]\n"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace("2024-03-01T", "").replace("2024-03-02T", ""),
        "# " + PLAIN,
    ],
)
def test_a_logged_run(text):
    table = parse_table(text)
    time, heater, temperature = table.columns
    assert table.header == ["time", "heater", "T"]
    assert np.diff(seconds(time)).tolist() == [1.5, 1.5]
    np.testing.assert_equal(numbers(heater, table.separator), [50, np.nan, 0])
    assert numbers(temperature, table.separator).tolist() == [20.5, 20.75, 21]


def test_a_stray_quote_swallows_no_row():
    table = parse_table('t,note\n0,"open\n1,shut\n2,"open\n')
    assert (table.columns[0], table.lines) == (("0", "1", "2"), [2, 3, 4])
