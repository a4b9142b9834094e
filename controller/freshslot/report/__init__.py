"""One self-contained HTML page about one or several recorded runs."""
