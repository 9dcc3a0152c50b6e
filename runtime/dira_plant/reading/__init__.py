"""From what users save and type to checked values: text, tables, matrices, plants and channels."""
