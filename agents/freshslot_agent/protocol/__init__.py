"""Control messages and frames on the air, as docs/reference/protocol.md specifies them. Private."""
