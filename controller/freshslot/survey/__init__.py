"""Measuring the links between connected agents. Private."""
