"""A one-slot machine as a Celery worker, with late acknowledgement and stored results.

Arguments: the settings as JSON, the machine's name, and its journal.
"""

import json
import sys

from celery import Celery

from ..end_to_end.journal import Journal


def application(settings: dict) -> Celery:
    app = Celery("bench", set_as_current=False)
    app.conf.update(task_acks_late=True, worker_concurrency=1, **settings)
    return app


def main(settings: str, name: str, journal: str) -> None:
    app = application(json.loads(settings))

    @app.task(name="run")
    def run(job: dict) -> str:
        Journal(journal).run(job, name)
        return job["id"]

    alone = ["--without-gossip", "--without-mingle", "--without-heartbeat"]
    app.worker_main(["worker", "--hostname", name, "--loglevel", "warning", *alone])


if __name__ == "__main__":
    main(*sys.argv[1:])
