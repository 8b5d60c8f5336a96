"""Whole rivers: density in the reaches that nobody fished, and totals, from any model that counts fish."""
