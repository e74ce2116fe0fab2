"""The scenario file, turned into checked, immutable values."""
