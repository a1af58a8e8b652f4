"""Closed convex sets: each knows its projection and its SQP step."""
