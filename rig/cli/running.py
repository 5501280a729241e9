"""Commands that start a test."""

import typer

commands = typer.Typer()
