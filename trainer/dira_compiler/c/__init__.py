"""The C text: of the loops, and of the files around them."""
