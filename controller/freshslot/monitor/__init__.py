"""A run as it happens: metrics, the live page and status. Private."""
