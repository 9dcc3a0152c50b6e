"""The public home of the packet-log reader."""

from dira_plant.reading.packet_log import read_packet_log

__all__ = ["read_packet_log"]
