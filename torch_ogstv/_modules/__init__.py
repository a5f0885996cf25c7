"""Modules hold parameters and call a function."""
