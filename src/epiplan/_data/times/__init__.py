"""From a table's cells to the period that each row covers."""
