"""A policy of your own: keep a customer's jobs on one machine, unless it falls far behind.

pip install ./examples/own_policy
glbstream compare examples/jobs.csv --policies sticky,auto
"""


class Sticky:
    def __init__(self):
        self.last = {}  # each customer's latest machine

    def choose(self, job, options, loads):
        customer = job.payload.get("customer") if isinstance(job.payload, dict) else None

        def finish(index):
            discount = 0.5 if self.last.get(customer) in options[index] else 1
            return discount * max(loads[machine] + load for machine, load in options[index].items())

        best = min(range(len(options)), key=finish)
        if customer is not None:
            self.last[customer] = next(iter(options[best]))
        return best

    def save(self):
        return self.last

    def restore(self, state):
        self.last = state
