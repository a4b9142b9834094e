"""The planner that runs any policy: prediction, routing and set selection. Private."""
