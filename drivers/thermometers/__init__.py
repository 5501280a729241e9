"""A module for each family of thermometers."""
