"""Games whose players share constraints."""
