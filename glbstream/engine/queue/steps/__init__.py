"""What each event and timer does. Only these move jobs, and only through transitions.py."""
