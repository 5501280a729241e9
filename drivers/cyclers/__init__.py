"""A module for each family of cyclers, supplies and loads."""
