"""Seeing queued jobs, and acting on many at once."""
