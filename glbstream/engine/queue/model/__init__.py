"""The things that a queue pool holds: jobs, machines, timers, links and limits."""
