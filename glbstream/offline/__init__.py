"""Running a log that is not live: replay, compare and the simulation."""

# Not a policy, but ranked with them: all machines pull from one first-in, first-out queue.
SHARED_QUEUE = "shared-queue"
# Nor are these: what really happened, and the policy in use before a change that is being tried.
AS_IT_RAN, UNCHANGED = "as-it-ran", "unchanged"
