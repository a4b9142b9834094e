"""Repeating schedules, found by annealing, and the policies that use them."""
