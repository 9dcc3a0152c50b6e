"""Serial lines on pseudo-terminals, and interfaces in a network namespace of the test's own."""

import fcntl
import os
import socket
import struct
import subprocess
import sys
from contextlib import closing
from unittest.mock import Mock

import pytest

from dira_protocol import InputError
from dira_protocol.datagrams.addresses import SerialAddress, UdpAddress
from dira_protocol.datagrams.ports import SerialPort, UdpPort
from dira_protocol.errors import Unavailable
from wire_rig import until

REPLUG = """
import subprocess, time
from dira_protocol.datagrams.addresses import UdpAddress
from dira_protocol.datagrams.ports import UdpPort

def ip(script):
    subprocess.run(["ip", "-batch", "-"], input=script.replace(";", "\\n"), text=True, check=True)

def plug_in():
    ip("link add near type veth peer name far; address add 10.0.0.1/24 dev near")
    ip("link set near up; link set far up")

def crosses(message):
    for _ in range(500):
        sender.send(message)
        time.sleep(0.01)
        if message in [datagram for datagram, _ in listener.receive()]:
            return True

plug_in()  # a broadcast also comes back to the interface that it left by
listener = UdpPort(UdpAddress("0.0.0.0", 0, "near"), listen=True)
sender = UdpPort(UdpAddress("10.0.0.255", listener.address.port, "near"), listen=False)
assert crosses(b"before")
for pause in (0, 0.15):
    ip("link delete near")
    time.sleep(pause)
    listener.receive()
    plug_in()
    assert crosses(b"after %g" % pause)
"""


def test_an_interface_that_is_unplugged_and_comes_back_carries_datagrams_again():
    apart = ["unshare", "--user", "--map-root-user", "--net"]
    probe = " ".join([*apart, "ip link add type veth"])
    if subprocess.run(probe, shell=True, capture_output=True).returncode:
        pytest.skip("needs a network namespace, and iproute2")
    subprocess.run([*apart, sys.executable, "-c", REPLUG], check=True)


def test_a_radio_that_is_not_there_at_the_start_may_yet_come(tmp_path):
    with pytest.raises(Unavailable, match="no interface has that name"):
        UdpPort(UdpAddress("127.0.0.1", 9, "absent0"), listen=False)
    with pytest.raises(Unavailable, match="No such file"):
        SerialPort(SerialAddress(str(tmp_path / "radio"), 9600))


@pytest.mark.parametrize("code", [socket.EAI_AGAIN, socket.EAI_NONAME])
def test_so_may_a_name_server(code, monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", Mock(side_effect=socket.gaierror(code, "")))
    with pytest.raises(InputError) as raised:
        UdpPort(UdpAddress("pump", 9), listen=False)
    assert (raised.type is Unavailable) == (code == socket.EAI_AGAIN)


@pytest.mark.parametrize("baud", [9600, 14400, 250000, 921600])
def test_a_line_runs_at_any_rate_that_it_takes(baud):
    ours, theirs = os.openpty()
    with closing(SerialPort(SerialAddress(os.ttyname(theirs), baud))) as port:
        termios2 = fcntl.ioctl(theirs, 0x802C542A, bytes(44))  # TCGETS2
        assert struct.unpack("36x2I", termios2) == (baud, baud)
        assert port.send(b"found") and b"found" in os.read(ours, 100)
    os.close(ours)
    os.close(theirs)


def test_a_serial_radio_that_is_unplugged_is_opened_again(tmp_path):
    def plug_in():
        ours, theirs = os.openpty()
        (tmp_path / "radio").unlink(missing_ok=True)
        (tmp_path / "radio").symlink_to(os.ttyname(theirs))
        os.close(theirs)
        return ours

    radio, address = plug_in(), SerialAddress(str(tmp_path / "radio"), 9600)
    port = SerialPort(address)
    with pytest.raises(InputError, match="it is in use"):
        SerialPort(address)
    second = plug_in()
    os.close(radio)
    assert not port.send(b"lost")
    until(lambda: port.send(b"found"))
    assert b"found" in os.read(second, 100)
    port.close()
    os.close(second)
