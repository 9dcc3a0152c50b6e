"""A bounded log of the steps, and its replay."""
