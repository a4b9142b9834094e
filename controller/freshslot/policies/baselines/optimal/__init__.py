"""The optimal policy of a small scenario. Private."""
