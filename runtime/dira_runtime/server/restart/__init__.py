"""What a server keeps for a restart, and where."""
