"""Age debt, the paper's main policy. Private."""
