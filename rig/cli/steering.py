"""Commands that act on a running test or its bench."""

import typer

commands = typer.Typer()
