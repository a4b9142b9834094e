"""Control messages and frames, as protocol.md and frames.md in docs/reference specify. Private."""
