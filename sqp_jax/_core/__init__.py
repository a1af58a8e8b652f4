"""The data types: problems, couplings, operators and solutions."""
