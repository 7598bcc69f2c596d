"""A machine of a queue pool.

`instance` is the machine's side of the protocol, and does no I/O. `slots` runs the user's handler
for it, `reports` says how each attempt ended, and `on_kafka` or the test harness carries its orders
and its events. `command` is the handler that runs a program: `processes` starts it, `pipes` talks
to it, and `family` ends it with all that it started. `host` finds what the machine has, and watches
its jobs' memory.
"""
