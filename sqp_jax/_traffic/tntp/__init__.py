"""Road networks in the TNTP format of the Transportation Networks for Research collection."""
