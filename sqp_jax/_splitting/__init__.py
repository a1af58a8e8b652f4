"""The paper's method and its rivals, and the self-tuned first-order form of the default."""
