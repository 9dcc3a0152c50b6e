"""Commands as datagrams, from a gateway to its actuators. docs/datagrams.md specifies them."""
