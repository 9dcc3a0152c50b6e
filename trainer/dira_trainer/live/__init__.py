"""Learning from a running loop: `history` keeps its steps, `acks` checks them, `loop` trains."""
