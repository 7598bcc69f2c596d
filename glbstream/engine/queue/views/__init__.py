"""A queue pool as others read it. Nothing here changes anything."""
