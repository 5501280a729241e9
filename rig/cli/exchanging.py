"""Commands that move records in and out."""

import typer

commands = typer.Typer()
