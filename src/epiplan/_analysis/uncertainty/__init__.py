"""Policies in many futures."""
