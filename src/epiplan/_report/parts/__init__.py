"""Sentences, tables and figures that pages are put together from."""
