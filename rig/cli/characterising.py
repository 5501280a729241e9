"""Commands that work out a cell's curves, model and life."""

import typer

commands = typer.Typer()
