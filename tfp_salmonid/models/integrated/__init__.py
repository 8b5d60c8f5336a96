"""Lengths, passes, ages and tags in one fit, through to population growth."""
