"""The commands that talk to Kafka. Each imports what it needs when it runs."""

import typer

app = typer.Typer()
