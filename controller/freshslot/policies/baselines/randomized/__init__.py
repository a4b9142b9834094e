"""The best stationary randomized policy. Private."""
