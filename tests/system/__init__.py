"""A seeded simulation of a whole queue pool in virtual time. Read simulation.py first."""
