"""The `freshslot-agent` command. Private."""
