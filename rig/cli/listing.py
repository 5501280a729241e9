"""Commands that describe recorded sessions."""

import typer

commands = typer.Typer()
