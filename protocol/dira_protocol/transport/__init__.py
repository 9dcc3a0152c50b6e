"""ZeroMQ: sockets, keys, and each side of a connection."""
