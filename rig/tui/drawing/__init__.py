"""Data in, lines of styled text out. Nothing here reads a database or parses markup."""
