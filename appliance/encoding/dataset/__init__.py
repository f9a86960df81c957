"""Parse and write data sets: transfer syntaxes, elements, character sets and the file meta header."""
