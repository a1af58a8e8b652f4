"""Lists, with a row for each pair, variable or link.

The columns of labels and one column of values are found by their contents. Any other column is left
out and named, and if several could hold the values, the user must choose.
"""
