"""Commands that help to write a test."""

import typer

commands = typer.Typer()
