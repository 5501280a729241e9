"""A module for each family of chamber controllers."""
