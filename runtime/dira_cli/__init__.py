"""The `dira` command. Nothing imports this package."""
