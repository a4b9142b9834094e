"""A simulated testbed on this machine: its air, its fleet and the demo. Private."""
