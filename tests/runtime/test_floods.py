"""One peer cannot keep the others from the server. benchmarks/floods.py has the timings."""

import socket
from contextlib import closing, suppress

import pytest
import zmq

from dira_protocol import Keys, RunError
from dira_protocol.timing import clocks
from dira_protocol.transport import connections, places, sockets
from dira_protocol.transport.keys import Grant, ServerKeys
from dira_protocol.transport.link import Link
from dira_protocol.transport.peers import PeerTable
from dira_protocol.wire import messages as m
from dira_protocol.wire.handshake import Hello, Refusal
from server_bench import Bench
from wire_rig import ANY_PORT, PATIENCE, REST, scenario, until

ROLES = {"learner": frozenset(), "operator": frozenset()}


def test_a_long_hello_or_request_is_refused_unread(monkeypatch):
    bench = Bench().join_all()
    monkeypatch.setattr(m, "unpack_json", None)
    assert "longer than" in bench.hello(b"new", Hello("plant", ("x",) * 50_000))
    assert "longer than" in bench.request("status", padding="x" * 50_000)["error"]
    assert bench.refused() == {"oversized": 2}


def test_a_waiting_state_lets_no_slow_messages_pile_up_before_it():
    bench = Bench().join_all()
    bench.server.receive(b"plant", bench.state(REST))
    for _ in range(2):
        bench.now += 0.002
        bench.server.receive(b"operator", m.encode(m.BEAT))
    assert bench.server.due


def keyed_table(expel=None):
    grants = {"L" * 40: Grant("learner"), "M" * 40: Grant("learner"), "O" * 40: Grant("operator")}
    answers = {}
    table = PeerTable(scenario().layout, ROLES, answers.setdefault, 1.0, grants, expel)

    def join(key, number):
        name = f"{key * 40}{number}".encode()
        table.receive(name, Hello(grants[key * 40].role).encode(), 0.0)
        return answers.get(name, b"")

    return table, join


def test_a_learner_s_key_takes_only_its_share_of_places_and_of_time():
    table, join = keyed_table()
    answers = [join("L", k) for k in range(500)]
    assert len(table.peers) == places.MAX_LEARNERS_PER_KEY
    assert b"4 learners with this key" in answers[4] and table.refused["flood"] == 400
    assert join("M", 0)[5] == join("O", 0)[5] == m.WELCOME


def test_a_key_that_goes_on_flooding_is_cut_off():
    expelled = []
    _, join = keyed_table(expelled.append)
    for k in range(601):
        join("L", k)
    assert expelled == [b"L" * 40 + b"600"]


def test_a_model_is_handed_out_a_few_chunks_at_a_time():
    bench = Bench().join_all()
    for _ in range(6):
        bench.send(b"operator", m.encode(m.FETCH, bytes(8)))
    assert (len(bench.inbox(b"operator", m.CHUNK)), bench.refused()) == (4, {"flood": 1})
    bench.wait(0.1)
    assert len(bench.inbox(b"operator", m.CHUNK)) == 1


def test_an_operator_always_gets_in():
    table, join = keyed_table()
    assert all(join("O", k)[5] == m.WELCOME for k in range(50))
    assert len(table.peers) == places.MAX_OPERATORS


def test_a_peer_that_gives_up_while_it_is_refused_says_why():
    with closing(sockets.Listener(ANY_PORT)) as listener:
        link = Link(listener.address, Hello("learner"), None)
        name, _ = until(lambda: link.receive(0) or listener.receive())
        listener.send(name, Refusal("no place is free", retry=PATIENCE).encode())
        until(lambda: link.receive(0) or "no place is free" in link.silence(0))
        with pytest.raises(RunError, match="refused this learner: no place is free"):
            link.join(0.01)


class Guarded:
    """A listener with keys, and its peers."""

    def __init__(self):
        public, secret = (key.decode() for key in zmq.curve_keypair())
        pairs = {role: [key.decode() for key in zmq.curve_keypair()] for role in ROLES}
        self.public = {role: pair[0] for role, pair in pairs.items()}
        self._keys = {role: Keys(pair[1], public) for role, pair in pairs.items()}
        grants = {key: Grant(role) for role, key in self.public.items()}
        self.listener = sockets.Listener(ANY_PORT, ServerKeys(secret, grants))
        self.context, self.closed, self._dealers = zmq.Context(), [], []

    def connect(self, role):
        self._dealers.append(sockets.connect(self.context, self.listener.address, self._keys[role]))
        self._dealers[-1].send(b"hello")
        return self._dealers[-1], until(self.listener.receive)[0]

    def sweep(self, later=0.0):
        self.closed += self.listener.sweep(clocks.seconds() + later, ())
        return self.closed

    def banned(self, role):
        return self.listener._connections.banned(self.public[role])

    def close(self):
        self.context.destroy(0)
        self.listener.close()


@pytest.fixture
def guarded():
    with closing(Guarded()) as made:
        yield made


@pytest.mark.parametrize("role", ROLES)
def test_a_message_of_many_frames_costs_its_connection_and_its_key_unless_an_operator_s(
    guarded, role
):
    dealer, name = guarded.connect(role)
    dealer.send_multipart([b""] * 100)
    assert until(guarded.listener.receive) == (name, b"")
    until(lambda: name in guarded.sweep())
    assert guarded.banned(role) == (role != "operator")


def test_a_message_without_an_end_is_cut_before_it_fills_the_memory():
    greeting = b"\xff" + bytes(8) + b"\x7f\3\0NULL".ljust(55, b"\0")
    ready = b"\4\x1c\5READY\x0bSocket-Type\0\0\0\6DEALER"
    with closing(sockets.Listener(ANY_PORT)) as listener, socket.socket() as raw:
        raw.connect(("127.0.0.1", int(listener.address.rpartition(":")[2])))
        raw.sendall(greeting + ready)
        raw.recv(len(greeting + ready), socket.MSG_WAITALL)
        with suppress(ConnectionError):
            for _ in range(200):
                raw.sendall((b"\1\xff" + bytes(255)) * 1000)  # each frame promises another
                assert listener.receive() is None
                listener.sweep(clocks.seconds(), ())
        assert listener.refused()["cut"] == 1


def test_closed_and_silent_connections_are_freed(guarded):
    (closing_one, closed), (_, silent) = (guarded.connect("learner") for _ in range(2))
    closing_one.close()
    assert until(guarded.sweep) == [closed]
    later = iter(range(1, 10_000))
    until(lambda: silent in guarded.sweep(connections.IDLE_SECONDS + next(later)))
    assert not guarded.banned("learner")


def test_a_key_cannot_use_up_the_descriptors(guarded, monkeypatch):
    monkeypatch.setattr(connections, "CONNECTIONS_PER_KEY", 3)
    names = [guarded.connect(role)[1] for role in ["learner"] * 4 + ["operator"] * 4]
    until(lambda: len(guarded.sweep()) >= 5)
    assert set(names[:4]) < set(guarded.closed) and names[-1] not in guarded.closed
    assert guarded.banned("learner") and not guarded.banned("operator")
