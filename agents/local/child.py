"""Processes that cannot outlive the one that started them, however it dies."""

import contextlib
import fcntl
import os
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

# The command takes the shell's place, with a watcher beside it in its process group. Our end of
# the pipe closes even on SIGKILL. The watcher then asks the command to end, gives it some tenths
# of a second, and kills the group.
_TETHER = """
tenths=$1; shift
exec 3<&0 </dev/null
(
    read _ <&3
    kill -TERM $$
    while [ $tenths -gt 0 ] && kill -0 $$; do sleep 0.1; tenths=$((tenths - 1)); done
    kill -KILL 0
) >/dev/null 2>&1 &
exec "$@" 3<&-
"""


class Child(subprocess.Popen[bytes]):
    """A process with all that it starts. Its output is appended to `log`, or else joins ours.

    When its `with` block or this process ends, it has `grace` seconds to stop in good order.
    It keeps the descriptors in `holds` open for as long as it lives.
    """

    def __init__(
        self,
        command: Sequence[Any],
        log: Path | None,
        *,
        grace: float = 0,
        holds: Sequence[int] = (),
        **options: Any,
    ) -> None:
        self.log, self._grace = log, grace
        with contextlib.ExitStack() as closing:
            # The copies have high numbers, since the shell replaces the descriptor 3.
            held = [fcntl.fcntl(own, fcntl.F_DUPFD_CLOEXEC, 10) for own in holds]
            for copy in held:
                closing.callback(os.close, copy)
            output = closing.enter_context(log.open("ab")) if log else None
            self._log_start = output.tell() if output else 0
            super().__init__(
                ["sh", "-c", _TETHER, "sh", str(round(10 * grace)), *map(str, command)],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,
                pass_fds=held,
                **options,
            )

    def output(self) -> str:
        assert self.log
        with self.log.open("rb") as file:
            file.seek(self._log_start)
            return file.read().decode(errors="replace")

    def kill(self) -> None:
        """SIGKILL the process and all that it started, and wait for it."""
        super().kill()
        self._let_go()

    def __exit__(self, *_: object) -> None:
        if self._grace:
            self._let_go()
        else:
            self.kill()

    def _let_go(self) -> None:
        assert self.stdin
        self.stdin.close()
        self.wait()
