"""A log is read only if it has one reading, and otherwise the refusal lists the options."""

import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from dira_emulator import make_scenario
from dira_emulator.packet_log import read_packet_log
from dira_protocol import InputError
from dira_trainer import check

LOGS = Path(__file__).parent / "logs"
SENT = np.arange(600)
ARRIVED = (np.random.default_rng(0).random(600) > 0.2) | (SENT < 2) | (SENT > 597)


@pytest.fixture
def read(tmp_path):
    def read(header, rows, **options):
        lines = [row if isinstance(row, str) else ",".join(map(str, row)) for row in rows]
        (tmp_path / "log.csv").write_text("\n".join([header, *lines]))
        links = read_packet_log(tmp_path / "log.csv", **options)
        return {name: flags.tolist() for name, flags in links.items()}

    return read


def counts(file, **options):
    links = read_packet_log(LOGS / file, **options)
    return {name: (int((~flags).sum()), len(flags)) for name, flags in links.items()}


def refusal(*parts):
    return pytest.raises(InputError, match="(?s)" + ".*".join(map(re.escape, parts)))


def rssi(k):
    return -60 - 7 * k % 31


@pytest.mark.parametrize(
    ("file", "link", "lost", "sent"),
    [
        ("status-flag-beside-id.csv", "id", 13, 60),
        ("serial-monitor.txt", "ping", 8, 50),
        ("radio-header-bits.csv", "fcnt", 0, 60),
        ("tshark-frame-number.csv", "ip.id", 6, 60),
        ("row-per-sent-packet.csv", "rtt_ms", 7, 60),
        ("early-restart.csv", "fcnt", 13, 95),
        ("short-counter.csv", "counter", 11, 40),
        ("short-counter-long.csv", "counter", 56, 200),
        ("outage-over-a-turn.csv", "seq", 310, 700),
        ("restart-as-wrap.csv", "fcnt", 6, 265),
        ("commented-header.csv", "lost", 7, 60),
        ("camel-case-lost.csv", "isLost", 7, 60),
        ("hopping-channel.csv", "fcnt", 18, 60),
        ("ping.txt", "192.0.2.9", 8, 50),
        ("counter-14-or-7-bit.csv", "seq", 13, 100),
        ("outage-across-wrap.csv", "seq", 98, 600),
    ],
)
def test_logs_with_one_reading(file, link, lost, sent):
    assert counts(file) == counts(file, column=link) == {link: (lost, sent)}


@pytest.mark.parametrize(
    ("file", "by"), [("two-receivers-crc.csv", "mac"), ("two-senders.csv", "dev_eui")]
)
def test_mixed_links_are_refused_until_they_are_split(file, by):
    with refusal(f"by='{by}'", "by='none'"):
        counts(file)
    assert list(counts(file, by=by).values()) == [(18, 60), (15, 60)]


@pytest.mark.parametrize("offset", [0, 4, 5000])
@pytest.mark.parametrize("order", ["by time", "by sender"])
def test_senders_are_noticed_under_any_name(read, offset, order):
    rows = [(k, 7, k, 1) for k in SENT[ARRIVED]]
    rows += [(k, 9, k + offset, 1) for k in SENT[ARRIVED[::-1]]]
    rows = sorted(rows) if order == "by time" else rows
    with refusal("by='who'"):
        read("time,who,n,crc", rows)
    links = read("time,who,n,crc", rows, by="who")
    assert links == {"7": ARRIVED.tolist(), "9": ARRIVED[::-1].tolist()}


def test_a_status_flag_does_not_make_a_hopeless_link_perfect():
    channel = {"log": str(LOGS / "status-flag-beside-id.csv")}
    scenario = make_scenario(2.5, 1, noise=1, W=1, R=1, channels=[channel])
    assert check(scenario).verdict == "unstabilisable"


def test_a_scenario_takes_the_options_as_keys():
    def replay(**keys):
        channel = {"log": str(LOGS / "two-senders.csv"), **keys}
        return make_scenario(2, 1, noise=1, W=1, R=1, channels=[channel]).channels[0].replay

    with refusal('log_by = "dev_eui"'):
        replay()
    with refusal("has 2 links", 'log_link = "00aa01"'):
        replay(log_by="dev_eui")
    assert (~replay(log_by="dev_eui", log_link="00aa02", log_wrap=65536)).sum() == 15


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("seq,rtt_ms", lambda k, ok: (k, 3 + k % 7 / 2 if ok else "timeout")),
        ("seq,rtt_ms", lambda k, ok: (k, 3 + k % 7 / 2 if ok else -1)),
        ("seq,latency", lambda k, ok: (k, 3 + k % 7 / 2 if ok else 0)),
        ("seq,rtt,rssi", lambda k, ok: (k, 3.5, rssi(k)) if ok else (k, "nan", "")),
        ("seq,status,rssi", lambda k, ok: (k, "OK" if ok else "TIMEOUT", rssi(k))),
        ("seq,sent,received", lambda k, ok: (k, 1, int(ok))),
        ("seq,radio,rssi", lambda k, ok: (k, 1, rssi(k)) if ok else (k, 0, "")),
        ("seq,lost", lambda k, ok: (k, not ok)),
        ("lost", lambda k, ok: (not ok,)),
        ("ms,radio", lambda k, ok: (20 * k, int(ok))),
        ("", lambda k, ok: f"Packet {k}: {'ok' if ok else 'lost'}"),
        ("# seq pktLost", lambda k, ok: f"{k:.3e} {1 - ok:.3e}"),
    ],
)
def test_a_row_for_each_packet_sent(read, header, row):
    assert list(read(header, map(row, SENT, ARRIVED)).values()) == [ARRIVED.tolist()]


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("seq,rssi", lambda k, ok: (k, rssi(k) if ok else ""), {"column": "rssi", "kind": "value"}),
        ("seq,rssi", lambda k, ok: (k, rssi(k) if ok else 0), {"column": "rssi", "kind": "value"}),
        (
            "seq,status",
            lambda k, ok: (k, 200 if ok else 504),
            {"column": "status", "delivered": "200"},
        ),
        (
            "seq,what",
            lambda k, ok: (k, "good" if ok else "gone"),
            {"column": "what", "delivered": "good"},
        ),
        ("seq,status", lambda k, ok: (k, 1 - ok), {"kind": "lost"}),
        ("# 1 = lost", lambda k, ok: (1 - ok,), {"kind": "lost"}),
        ("seq,lost", lambda k, ok: (k, "" if ok else "x"), {"column": "lost", "delivered": ""}),
        ("seq,size", lambda k, ok: (k, 32 * ok), {"column": "size", "delivered": "32"}),
        ("seq,at", lambda k, ok: (k, (k + 0.5) * ok), {"column": "at", "kind": "value"}),
        ("seq,pktLoss", lambda k, ok: (k, 1 - ok), {"kind": "lost"}),
        ("seq,lost,delivered", lambda k, ok: (k, 1 - ok, int(ok)), {"column": "lost"}),
        ("id,moving,rssi", lambda k, ok: (k, k // 9 % 2, rssi(k)) if ok else "", {"column": "id"}),
        ("a,b,rssi", lambda k, ok: (k, k + k // 50, rssi(k)) if ok else "", {"column": "a"}),
    ],
)
def test_the_refusal_offers_the_right_reading(read, header, row, options):
    rows = list(map(row, SENT, ARRIVED))
    with refusal(" ".join(f"{key}={value!r}" for key, value in options.items())):
        read(header, rows)
    assert list(read(header, rows, **options).values()) == [ARRIVED.tolist()]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,heading,fixed,rssi", lambda k: (k, k * 37 % 360, 1, rssi(k))),
        ("fcnt,a,b,rssi", lambda k: (k, k % 2, 1, rssi(k))),
        ("time,crc", lambda k: (k + k // 9, 1)),
        ("time,ok,rssi", lambda k: (k, 1, rssi(k))),
    ],
)
def test_bits_that_packets_carried_are_not_taken_for_links(read, header, row):
    with refusal("Choose:", "holds flags"):
        read(header, map(row, SENT))


@pytest.mark.parametrize("path", ["channel", "gateway"])
@pytest.mark.parametrize("paths", [3, 16])
def test_one_sender_on_several_paths_is_one_link(read, path, paths):
    rows = [(k, k % paths, k % 256) for k in SENT[ARRIVED]]
    assert read(f"time,{path},n", rows) == {"n": ARRIVED.tolist()}


def test_a_timeout_is_not_taken_for_a_latency(read):
    rows = [(k, 3 + k % 7 if ARRIVED[k] else 1000) for k in SENT]
    with refusal("column='rtt_ms'"):
        read("seq,rtt_ms", rows)
    with refusal("1000, recurs like a timeout"):
        read("seq,rtt_ms", rows, column="rtt_ms")
    assert read("seq,rtt_ms", rows, deadline="999ms") == {"rtt_ms": ARRIVED.tolist()}


def test_a_garbled_latency_is_not_a_loss(read):
    with refusal("line 4: 'about 4' is not a number"):
        read("seq,rtt", ["0,3.5", "1,", "2,about 4", "3,2.5"])


def test_a_first_row_of_words_is_a_packet(read):
    assert read("rtt", ["timeout", "3.5", "timeout", "4.5"]) == {"rtt": [0, 1, 0, 1]}
    assert read("result", ["timeout", "ok", "ok"]) == {"result": [0, 1, 1]}


def test_a_column_that_is_asked_for_is_read_with_a_warning(caplog):
    assert counts("row-per-sent-packet.csv", column="seq") == {"seq": (0, 60)}
    assert "'rtt_ms' may show losses" in caplog.text


MIDNIGHT = datetime(2024, 1, 1) - timedelta(seconds=300)
CLOCKS = {
    "seconds": lambda k: 0.02 * k + 0.001 * (k % 3),
    "milliseconds": lambda k: 1_700_000_000_000 + 20 * k,
    "coarse": lambda k: k // 10,
    "dates": lambda k: MIDNIGHT + timedelta(seconds=int(k)),
    "times of day": lambda k: (MIDNIGHT + timedelta(seconds=int(k))).time(),
}


@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
@pytest.mark.parametrize("outage", [90, 240, 255, 256, 300, 700])
def test_times_show_an_outage_that_the_counter_hides(read, clock, outage):
    arrived = np.insert(ARRIVED, 200, np.zeros(outage, bool))
    rows = [(clock(k), k % 256) for k in np.flatnonzero(arrived)]
    assert read("time,seq", rows) == read("time,seq", rows[::-1]) == {"seq": arrived.tolist()}


@pytest.mark.parametrize("at", [4, 6, 20, 100, 250, 500])
def test_times_show_a_restart(read, at):
    rows = [(k / 10, k if k < at else k - at) for k in SENT[ARRIVED]]
    assert read("time,seq", rows) == {"seq": ARRIVED.tolist()}


def test_an_outage_that_rough_times_cannot_count_is_refused(read):
    rows = [(k // 10, k % 16) for k in SENT if not 300 <= k < 400]
    with refusal("silence of about", "time='none'"):
        read("time,seq", rows)


def test_a_late_packet_just_before_a_wrap_is_no_restart(read):
    rows = sorted((255.5 if k == 250 else k, k % 256) for k in SENT)
    assert read("time,seq", rows) == {"seq": [True] * 600}


def test_a_pause_of_the_sender_is_no_loss(read):
    rows = [(k + 400 * (k > 300), k % 256) for k in SENT[ARRIVED]]
    assert read("time,seq", rows) == {"seq": ARRIVED.tolist()}


@pytest.mark.parametrize("wrap", [8, 16, 32, 64, 128, 512])
def test_a_counter_of_any_width_wraps(read, wrap):
    assert read("seq", [(k % wrap,) for k in SENT[ARRIVED]]) == {"seq": ARRIVED.tolist()}


@pytest.mark.parametrize(
    ("number", "wrap"),
    [
        (lambda k: k % 100, 100),
        (lambda k: k % 250, 250),
        (lambda k: k % 100 + 1, 100),
        (lambda k: k - 20 * (k >= 20), "none"),
        (lambda k: k - 400 * (k >= 400), "none"),
    ],
)
def test_without_times_a_doubtful_fall_needs_the_wrap(read, number, wrap):
    arrived = SENT % 7 != 3
    rows = [(number(k),) for k in SENT[arrived]]
    with refusal("falls from", f"wrap={wrap!r}"):
        read("seq", rows)
    assert read("seq", rows, wrap=wrap) == {"seq": arrived.tolist()}


def test_a_jump_that_the_times_deny_is_refused(read):
    rows = [(k, k + 9000 * (k >= 300)) for k in SENT]
    with refusal("jumps from 299 to 9300", "time='none'"):
        read("time,seq", rows)
    assert read("time,seq", rows, time="none")["seq"].count(False) == 9000


@pytest.mark.parametrize("every_packet", [True, False])
def test_late_counts_as_lost(read, every_packet):
    rows = [(k, k % 9 + 1 if ARRIVED[k] else "") for k in SENT if every_packet or ARRIVED[k]]
    in_time = [(ARRIVED & (SENT % 9 < 7)).tolist()]
    assert list(read("seq,rtt_ms", rows, deadline="7ms").values()) == in_time
    assert list(read("seq,rtt_ms", rows, deadline="0.007 s").values()) == in_time
    assert list(read("seq,age", rows, deadline=7, latency="age").values()) == in_time
    with refusal("deadline='7ms'", "deadline='7s'"):
        read("seq,rtt_ms", rows, deadline=7)


def linux(k, ms):
    fault = f"From 192.0.2.1 icmp_seq={k + 1} Destination Host Unreachable" * (k == 2)
    return f"64 bytes from 192.0.2.9: icmp_seq={k + 1} ttl=64 time={ms} ms" if ms else fault


def bsd(k, ms):
    reply = f"64 bytes from 192.0.2.9: icmp_seq={k} ttl=64 time={ms}.000 ms"
    return reply if ms else f"Request timeout for icmp_seq {k}"


def busybox(k, ms):
    return f"64 bytes from 192.0.2.9: seq={k} ttl=64 time={ms}.000 ms" if ms else ""


def windows(k, ms):
    fault = "Reply from 192.0.2.1: Destination host unreachable." if k else "Request timed out."
    return f"Reply from 192.0.2.9: bytes=32 time={ms}ms TTL=64" if ms else fault


@pytest.mark.parametrize(
    ("first", "line", "last"),
    [
        ("PING rig (192.0.2.9) 56(84) bytes of data.", linux, "6 packets transmitted, 3 received"),
        ("PING rig (192.0.2.9): 56 data bytes", bsd, ""),
        (
            "PING rig (192.0.2.9): 56 data bytes",
            busybox,
            "6 packets transmitted, 3 packets received",
        ),
        ("Pinging rig [192.0.2.9] with 32 bytes of data:", windows, "\nPing statistics for rig:"),
    ],
)
def test_ping_counts_the_first_and_last_requests_too(read, first, line, last):
    lines = [*(line(k, ms) for k, ms in enumerate([0, 4, 0, 30, 5, 0])), last]
    assert read(first, lines) == {"rig": [0, 1, 0, 1, 1, 0]}
    assert read(first, [*lines, first, *lines], deadline="20ms") == {"rig": [0, 1, 0, 0, 1, 0] * 2}


def test_ping_with_lines_cut_out_is_refused(read):
    with refusal("totals say", "show 1 replies"):
        read("PING rig", [linux(0, 4), "6 packets transmitted, 5 received"])


@pytest.mark.parametrize(
    "message",
    [
        "Received packet {k} with RSSI {rssi}",
        "rx: seq={k}, rssi={rssi}",
        '{{"ok": 1, "fCnt": {k}, "rssi": {rssi}}}',
    ],
)
def test_printed_messages(read, message):
    lines = [message.format(k=k, rssi=rssi(k)) for k in SENT[ARRIVED]]
    assert list(read("LoRa Receiver", lines).values()) == [ARRIVED.tolist()]


def test_messages_of_two_forms_are_refused(read):
    lines = [f"Sent {k}" + f"\nGot reply {k}" * int(ARRIVED[k]) for k in SENT]
    with refusal("several forms", "'Sent 0' and 'Got reply 0'"):
        read("", lines)


@pytest.mark.parametrize("values", [10, 15, 100, 1000])
def test_a_timed_counter_may_wrap_at_any_number(read, values):
    arrived = np.tile(ARRIVED, 5)
    rows = [(500 * k + k % 7, k % values) for k in np.flatnonzero(arrived)]
    assert read("time_ms,seq", rows) == {"seq": arrived.tolist()}


def test_a_signed_counter_is_read_once_its_wrap_is_given(read):
    rows = [(k, rssi(k)) for k in (SENT[ARRIVED] + 32_500).astype(np.int16).tolist()]
    with refusal("a signed counter needs its wrap"):
        read("seq,rssi", rows)
    assert read("seq,rssi", rows, wrap=2**16) == {"seq": ARRIVED.tolist()}


@pytest.mark.parametrize(("name", "counted"), [("rx_count", ARRIVED), ("lost", ~ARRIVED)])
def test_a_running_total_is_never_read_as_a_perfect_link(read, name, counted):
    for options in ({}, {"column": name}):
        with refusal(name, "running total"):
            read(f"sent,{name}", zip(SENT, counted.cumsum(), strict=True), **options)


def test_failed_checksums_beside_a_counters_gaps_get_a_warning(read, caplog):
    read("seq,crc_ok", [(k, int(k % 50 > 0)) for k in SENT[ARRIVED]], column="seq")
    assert "'crc_ok' may show losses" in caplog.text


@pytest.mark.parametrize(("name", "counted"), [("rx_counter", ARRIVED), ("lost_counter", ~ARRIVED)])
def test_a_total_that_is_named_like_a_counter_still_casts_doubt(read, name, counted):
    with pytest.raises(InputError):
        read(f"seq,{name}", zip(SENT, counted.cumsum(), strict=True))


def test_a_payload_bit_is_not_read_as_delivery():
    with refusal("flags in 'door_open' and also gaps in 't'", "column='t' kind='times'"):
        counts("payload-bit.csv")
    times = np.loadtxt(LOGS / "payload-bit.csv", delimiter=",", skiprows=1)[:, 0]
    sent = round(np.ptp(times) / 0.5) + 1
    assert counts("payload-bit.csv", kind="times") == {"t": (sent - len(times), sent)}


@pytest.mark.parametrize("bit", ["door", "crc_ok", "ok"])
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize(
    ("name", "clock"),
    [("t", "seconds"), ("ms", "milliseconds"), ("at", "dates"), ("at", "times of day")],
)
def test_rows_that_the_times_miss_are_never_passed_over(read, name, clock, index, bit):
    rows = [(j, CLOCKS[clock](k), int(k % 8 > 0))[1 - index :] for j, k in enumerate(SENT[ARRIVED])]
    header = "," * index + f"{name},{bit}"
    with refusal(f"column='{name}' kind='times'"):
        read(header, rows)
    assert read(header, rows, column=name, kind="times") == {name: ARRIVED.tolist()}


@pytest.mark.parametrize("bit", ["door", "ok", "rx_led"])
@pytest.mark.parametrize(
    ("form", "period"), [("%m/%d/%Y %H:%M", 60), ("%Y-%m-%d %H:%M", 60), ("%Y-%m-%d", 86_400)]
)
def test_dates_without_seconds_show_the_missing_rows(read, form, period, bit):
    dates = [format(MIDNIGHT + timedelta(seconds=period * k), form) for k in range(600)]
    rows = [(dates[k], int(k % 8 > 0)) for k in SENT[ARRIVED]]
    with refusal("column='logged' kind='times'"):
        read(f"logged,{bit}", rows)
    assert read(f"logged,{bit}", rows, kind="times") == {"logged": ARRIVED.tolist()}
    assert read("logged,radio", zip(dates, ARRIVED, strict=True)) == {"radio": ARRIVED.tolist()}


def test_times_that_cannot_be_read_do_not_vouch_for_the_rows(read):
    with refusal("times in an unknown form"):
        read("time,door", [(f"{k // 60:02}:{k % 60:04.1f}", k % 8 > 0) for k in SENT[ARRIVED]])
    with refusal("Choose:"):  # milliseconds that wrap around
        read("ms,ok", [(500 * k % 2**16, k % 8 > 0) for k in SENT[ARRIVED]])


def test_a_measurement_beside_coarse_times_is_no_sender(read):
    rows = [(k // 4, ok, rssi(k) if ok else "") for k, ok in enumerate(ARRIVED)]
    assert read("time,delivered,rssi", rows) == {"delivered": ARRIVED.tolist()}


def test_flags_that_say_delivered_are_read_across_a_pause(read):
    rows = [(k + 50 * (k > 300), int(ARRIVED[k])) for k in SENT]
    assert read("time,delivered", rows) == {"delivered": ARRIVED.tolist()}


def test_erasures_are_refused_with_both_readings():
    with refusal("1 is lost, and 15% were: kind='lost'", "85% were lost: kind='flags'"):
        counts("erased-flag.csv")
    [(lost, sent)] = counts("erased-flag.csv", kind="lost").values()
    assert lost / sent == pytest.approx(0.15, abs=0.005)


@pytest.mark.parametrize("name", ["gone", "verloren", "rx_gap", "ack_pending", "ok_to_resend"])
@pytest.mark.parametrize("named", [False, True])
def test_flags_that_are_mostly_zero_need_their_meaning_given(read, name, named):
    rows, column = [(k / 50, int(not ARRIVED[k])) for k in SENT], name if named else None
    with refusal("mostly 0", "kind='lost'", "kind='flags'"):
        read(f"t,{name}", rows, column=column)
    assert read(f"t,{name}", rows, column=column, kind="lost") == {name: ARRIVED.tolist()}


def test_flags_that_are_all_zero_do_not_make_a_perfect_link(read):
    with refusal("'radio'", "1 is lost, and 0% were", "100% were lost"):
        read("seq,radio", [(k, 0) for k in SENT])


@pytest.mark.parametrize("options", [{}, {"by": "channel"}, {"by": "src,dst", "column": "pdr"}])
def test_a_trace_of_rates_is_called_that(options):
    with refusal("'pdr' holds rates", "rows are not packets"):
        counts("pdr-trace.k7", **options)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("window,time,PRR", lambda k: (k, 60 * k, 0.8 + k % 20 / 100)),
        ("time,up,loss %", lambda k: (60 * k, k % 2, k % 23)),
        ("time,sent,received", lambda k: (60 * k, 100, 100 - 7 * k % 13)),
        ("time,pdr", lambda k: (60 * k, 1 if k % 40 else 0.9)),
        ("delivery_ratio", lambda k: (0.8 + k % 20 / 100,)),
    ],
)
def test_rates_of_any_form_are_not_packets(read, header, row):
    with refusal("rows are not packets"):
        read(header, map(row, SENT))


@pytest.mark.parametrize("share", [lambda k: 0.8 + k % 20 / 100, lambda k: 100 - 7 * k % 23])
def test_numbered_windows_of_an_unknown_rate_are_no_perfect_link(read, share):
    with refusal("not a rate over many"):
        read("window,time,quote", [(k, 60 * k, share(k)) for k in SENT])
    rows = [(k, 60 * k, rssi(k)) for k in SENT]
    assert read("id,time,rssi", rows) == {"id": [True] * 600}


def test_a_running_rate_beside_the_packets_is_passed_over(read):
    rows = [(k, round(ARRIVED[: k + 1].mean(), 2)) for k in SENT[ARRIVED]]
    assert read("id,pdr", rows) == {"id": ARRIVED.tolist()}
    rows = [(node, k + 900 * node, pdr) for k, pdr in rows for node in (3, 4)]
    assert list(read("node,id,pdr", rows, by="node").values()) == [ARRIVED.tolist()] * 2


def test_times_that_are_coarse_or_unsteady_cannot_count_the_packets(read):
    coarse = [(k // 10, int(k % 8 > 0)) for k in SENT[ARRIVED]]
    with refusal("also gaps in 'time'"):
        read("time,door", coarse)
    unsteady = zip(np.random.default_rng(0).uniform(1, 3, 600).cumsum(), SENT % 2, strict=True)
    for rows in (coarse, unsteady):
        with refusal("no steady period"):
            read("time,door", rows, kind="times")
