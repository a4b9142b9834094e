"""A node's logic, which holds no socket and reads no clock. Private."""
