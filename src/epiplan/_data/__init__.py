"""Files as agencies and people save them, turned into checked tables, series and arrays."""
