"""Queue pools. Read model/job.py and model/machine.py first, then transitions.py and queue.py.

Two rules hold in every file. An event does a bounded amount of work, however many jobs wait. And
whatever is not stored follows from what is, down to its order, so that a restart changes nothing.
"""
