"""Commands as datagrams, from a gateway to its actuators, by docs/reference/protocol.md."""
