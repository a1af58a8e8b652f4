"""The repair of a sparse table, block by block. Nothing here has a size of n x n."""
