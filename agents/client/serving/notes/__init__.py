"""What running jobs say of themselves: their logs and their progress."""
