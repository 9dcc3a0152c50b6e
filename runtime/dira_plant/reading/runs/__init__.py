"""A logged run of a plant: its times and the chosen columns, and then those on an even grid."""
