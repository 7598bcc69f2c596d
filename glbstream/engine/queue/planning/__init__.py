"""Which job should run where, and what is learned in order to say so."""
