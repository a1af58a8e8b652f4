"""Everything that touches the host: files, tables, plots and the command line."""
