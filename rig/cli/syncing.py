"""Commands that reach the lab's server."""

import typer

commands = typer.Typer()
