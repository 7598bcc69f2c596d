"""Each slot of a machine as a process that lives on.

`runner` keeps the processes, `process` is one as `serve` sees it, and `main` is its program.

A process is sent a batch of orders, so that short jobs cost no round trip each. It starts the first
at once. For each later one it must take a ticket, which is a byte in a pipe that `serve` can read
too. So `serve` calls back whatever has not started by taking the tickets that are left, and their
number tells it exactly which job was running at a crash.
"""
