"""`dira serve`. Start at `dispatch`; only `serve` touches a socket or a clock."""
