"""The engine that runs any policy: prediction, routing and set selection. Private."""
