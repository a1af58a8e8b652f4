"""Repair for people who need not know JAX: diagnosis, constraints by label, report and plots."""
