"""Choosing the slot from what has been measured of the nodes. Private."""
