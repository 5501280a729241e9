"""Commands that open the TUI."""

import typer

commands = typer.Typer()
