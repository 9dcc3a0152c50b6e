"""Datagrams between a gateway and its actuators and sensors, by docs/reference/protocol.md."""
