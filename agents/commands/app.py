"""The commands that talk to Kafka. Each imports what it needs as it runs, so --help is quick."""

import typer

from .cancel import cancel
from .common import KafkaCommand
from .costs import costs
from .job import job
from .serve import serve
from .status import status
from .submit import submit
from .tail import tail
from .verify import verify
from .worker import up, worker

app = typer.Typer()
for command in (
    up,
    worker,
    serve,
    submit,
    tail,
    job,
    cancel,
    status,
    costs,
    verify,
):
    app.command(cls=KafkaCommand, rich_help_panel="On Kafka")(command)
