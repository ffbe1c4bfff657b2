"""Text files, workbooks and archives as grids of cells."""
