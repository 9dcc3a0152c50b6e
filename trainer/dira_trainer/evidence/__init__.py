"""What `dira evaluate` shows of a model: its standing, its margins and the report."""
