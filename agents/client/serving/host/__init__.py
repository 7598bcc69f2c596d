"""What the computer that a machine runs on has, and what its jobs use of it.

`declaration` makes the machine's event, from what `cgroup` and `cards` find. `memory` measures the
jobs' peaks, and ends one when the machine runs short.
"""
