"""This private package joins programs that speak other protocols to an agent."""
