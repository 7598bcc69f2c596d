"""How `compare` studies a log: its pools, their past, and the changes that are asked about."""
