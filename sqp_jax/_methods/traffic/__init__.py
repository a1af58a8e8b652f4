"""The form of the default method for road networks. Start with `rounds.py`."""
