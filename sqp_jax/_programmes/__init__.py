"""`solve` and its choice of form, and the front ends for QPs and games."""
