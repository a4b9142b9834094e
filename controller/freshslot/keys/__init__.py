"""What a deployment is given: its keys, and the agent's bundle. Private."""
