"""`python -m glbstream`."""

from .cli import main

main()
