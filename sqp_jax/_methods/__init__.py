"""The methods. Each is a pair of pure functions, `init` and `step`, which the driver calls."""
