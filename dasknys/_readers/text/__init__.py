"""From a text file's bytes to lines, cells and the layout of a table. No format lives here."""
