"""One step of service: from the newest state to the packets."""
