"""Reading a table whose layout is known: blocks of cells, then rows in time order."""
