"""The state machine. It reads no clock, socket or global random source.

A `Pool` admits events. Its `Fleet` turns each job's names into flat `Offers`, and its `Balancer`
lets a policy choose among them, keeping the loads in a `Ledger`. `Pools` routes between pools.
"""
