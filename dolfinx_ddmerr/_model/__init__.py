"""Reads (a, L, bcs) into a structure and its loading, and refuses what cannot be bounded."""
