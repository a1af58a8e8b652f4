"""What every solver shares: problems, sets, methods, the verdict, the driver and the derivative."""
