"""Commands that run estimators over a record."""

import typer

commands = typer.Typer()
