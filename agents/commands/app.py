"""The commands that talk to Kafka. Each imports what it needs as it runs, so --help is quick."""

import typer

from .common import KafkaCommand
from .costs import costs
from .operate.cancel import cancel
from .operate.controls import drain, pause, resume
from .operate.job import job
from .operate.jobs import jobs
from .operate.logs import logs
from .operate.retry import retry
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
    status,
    costs,
    verify,
):
    app.command(cls=KafkaCommand, rich_help_panel="On Kafka")(command)
for action in (jobs, job, logs, retry, cancel, pause, resume, drain):
    app.command(cls=KafkaCommand, rich_help_panel="Seeing and acting")(action)
