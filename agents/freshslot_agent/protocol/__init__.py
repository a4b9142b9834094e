"""Control messages and frames on the air, as docs/protocol.md specifies them. Private."""
