"""Stage 4: what each packet carries. Its first input is by `control.exportable_law`."""
