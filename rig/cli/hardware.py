"""Commands that serve or examine instruments."""

import typer

commands = typer.Typer()
