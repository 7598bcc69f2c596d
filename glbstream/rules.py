"""The versions of the rules by which a log becomes decisions.

History is replayed under the rules that it was decided under. So a change that could alter any
decision takes a new version, and the code for the older ones stays.
docs/internals/state.md lists them.
"""

FIRST_RULES = 1
RESOURCE_RULES = 3  # the first that read `has` and `needs`
RULES = 3  # those of this release
