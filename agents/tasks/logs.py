"""Copying what a task logs to its job's log."""

import logging

from .current import running

_OURS = ("glbstream", "aiokafka")


class _ToJob(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if (own := running()) and not record.name.startswith(_OURS):
            try:
                own.assignment.log(self.format(record))
            except Exception:
                self.handleError(record)


def copy_logging_to_jobs() -> None:
    """An app that has not set up logging gets the level INFO, on standard error too."""
    logging.basicConfig(level=logging.INFO)
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # We say why we wait.
    logging.getLogger().addHandler(handler := _ToJob())
    handler.setFormatter(logging.Formatter("%(levelname)s %(name)s: %(message)s"))
