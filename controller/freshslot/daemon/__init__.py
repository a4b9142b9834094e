"""The controller as a process: assembly, socket, reloads and checkpoints. Private."""
