"""What happened in a run, and the ages and costs that follow from it. Private."""
