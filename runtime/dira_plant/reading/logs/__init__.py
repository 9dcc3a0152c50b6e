"""The parts of the packet-log reader, whose entry is `reading.packet_log`."""
