"""The default method on any problem."""
