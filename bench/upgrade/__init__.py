"""This release against the last one."""
