"""From a file's bytes to a table of cells: text or a workbook, then a grid, then named columns."""
