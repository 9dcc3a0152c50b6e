import re

import numpy as np
import pytest

from dira_plant.reading.packet_log import read_packet_log
from dira_protocol import InputError


@pytest.fixture
def read(tmp_path):
    def read(rows, **options):
        (tmp_path / "log.csv").write_text(rows.replace(" / ", "\n"))
        links = read_packet_log(tmp_path / "log.csv", **options)
        return {name: "".join(map(str, flags * 1)) for name, flags in links.items()}

    return read


@pytest.mark.parametrize(
    "rows",
    [
        "a,b / 1,0 / 0,1 / 1,1",
        "Field test, day 2 /  / a;b / 1;0 / ; / 0;1 / 1;1",
        "a\tb / TRUE\tFALSE / false\tTrue / yes\tok",
        "a b / 1.0 0.0 / 0.0 1.0 / 1.0 1.0",
        "a;b / 1,00;0,00 / 0,00;1,00 / 1,00;1,00",
        "a,b / -,- / 1,0 / 0,1 / a,b / 1,1",
        ",a,b / 0,1,0 / 1,0,1 / 2,1,1",
        "time_s,packet,a,b / 0,7,1,0 / 1,8,0,1 / 2,9,1,1 / Total,,2,2",
    ],
)
def test_flags_as_people_save_them(read, rows):
    assert read(rows) == {"a": "101", "b": "011"}


def test_columns_are_chosen_by_name_or_position_and_may_differ_in_length(read):
    rows = "North,South / 1,0 / 0,1 / 1, / 1"
    assert read(rows) == {"North": "1011", "South": "01"}
    assert read(rows, column="south") == read(rows, column="1") == {"South": "01"}
    assert read("1 / 0 / 1") == {"link0": "101"}


def test_a_column_of_losses_is_not_read_as_deliveries(read):
    assert read("lost / 0 / 0 / 1") == {"lost": "110"}
    assert read("delivered / 0 / 0 / 1") == {"delivered": "001"}
    assert read("loss / 0 / 1", kind="flags") == {"loss": "01"}


@pytest.mark.parametrize(
    "rows",
    [
        "seq / 5 / 6 / 8 / 9 / 12",
        "seq / 0 / 1 / 3 / 4 / 7",
        "seq / 6 / 5 / 6 / 9 / 8 / 12 / 12",
        "seq,port / 5,1 / 6,1 / 8,1 / 9,1 / 12,1",
        "seq / 12 / 9 / 8 / 6 / 5",
        "seq / 253 / 254 / 0 / 1 / 4",
        "seq / 65533 / 0 / 65534 / 1 / 4",
        "seq / 0xfffffffe / 0xffffffff / 0x1 / 0x2 / 0x5",
        'seq / 999 / "1,000" / "1,002" / "1,003" / "1,006"',
        "when,node,seq,size / 0:01,7,5,8 / 0:02,7,6,9 / 0:04,7,8,8 / 0:05,7,9,8 / 0:08,7,12,8",
    ],
)
def test_sequence_numbers(read, rows):
    assert read(rows) == {"seq": "11011001"}


@pytest.mark.parametrize("bits", [8, 12, 16])
def test_a_wrapping_counter_gives_back_the_losses_despite_repeats_and_reordering(read, bits):
    rng = np.random.default_rng(bits)
    delivered = np.concatenate([[True], rng.random(9000) < 0.7, [True]])
    sent = np.repeat(np.flatnonzero(delivered), rng.integers(1, 3, delivered.sum()))
    arrived = sent[np.argsort(sent + rng.uniform(0, 4, len(sent)))]
    rows = "\n".join(map(str, (arrived + 60_000) % 2**bits))
    assert read(rows) == {"link0": "".join(map(str, delivered * 1))}


def test_the_kind_settles_numbers_that_could_be_anything(read):
    assert read("10 / 12 / 14", kind="sequence") == {"link0": "10101"}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,b / 1,1 / n/a,1 / 0,1", "column 'a': line 3: 'n/a' is not a flag"),
        ("a,b / about 1,1 / 1,1 / 0,1", "column 'a': line 2: 'about 1' is not a flag"),
        ("a,b / 1,1 / ,1 / 0,1", "line 3: an empty cell is not a flag"),
        ("loss / 0 / 1", "1 may mean lost"),
        ("10 / 12 / 14", 'give the kind "sequence"'),
        ("time;seq / 1;999 / 2;1.001 / 3;1.002", "line 3: '1.001' is not a delivered flag"),
        ("499 / 500 / 501 / 502 / 503 / 900 / 0 / 1", "line 7: falls from 900 to 0"),
        ("5000 / 5001 / 0 / 1", "line 3: falls from 5001 to 0"),
        ("2 / 3 / 99999999999", "over the limit of 10,000,000"),
        ("node,seq / 1,5 / 2,5 / 1,6", "mix several links"),
        ("seq,crc / 5,1 / 6,0 / 9,1", "flags in 'crc' and also gaps in 'seq'"),
        ("a,a / 1,0", "two columns are named 'a'"),
        ("time,rssi / 0.5,-70", "no column of delivered flags"),
        ("a,b", "no rows of numbers"),
    ],
)
def test_the_cause_is_named(read, rows, message):
    with pytest.raises(InputError, match=rf"log\.csv: .*{re.escape(message)}"):
        read(rows)


@pytest.mark.parametrize(
    ("text", "message"),
    [("1,1,0,1,1,1\n", "only one row"), ("not_received\n0\n0\n1\n", "1 may mean lost")],
)
def test_a_row_vector_or_a_negated_name_is_not_guessed_at(tmp_path, text, message):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_packet_log(tmp_path / "log.csv")


def test_a_bad_link_among_good_ones_needs_no_option(read):
    assert read("a,b / 1,0 / 1,0 / 0,1 / 1,0 / 1,1") == {"a": "11011", "b": "00101"}


def test_a_deadline_is_not_held_against_numbers_that_may_be_thousands(read):
    rows = "seq\trtt_ms / 0\t7,812 / 1\t / 2\t4,610"
    assert read(rows) == {"rtt_ms": "101"}
    with pytest.raises(InputError, match="may mark decimals or thousands"):
        read(rows, deadline="5ms")
