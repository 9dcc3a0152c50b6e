"""Stage 4: what each packet carries. Its first input is by `control_law`."""
