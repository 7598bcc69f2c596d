"""The versions of the rules by which a log becomes decisions.

A change that could alter any decision takes a new version. Total and open pools keep the code of
every version, so their history replays exactly. Queue pools keep only the latest: their state is
migrated, and their older history is checked but not replayed. docs/internals/state.md has more.
"""

FIRST_RULES = 1
RESOURCE_RULES = 3  # the first that read `has` and `needs`
PAUSE_RULES = 3  # the first that knew `pause` and `resume`
QUEUE_RULES = 3  # the first under which a queue pool can be replayed
RULES = 3  # those of this release
