"""Find the spikes of age in a record, and name the cause of each from the record alone."""
