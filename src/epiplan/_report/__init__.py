"""Figures, pages and exports. Nothing is computed here."""
