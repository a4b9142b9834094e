"""What a timed process needs: its control link, reactor, keys and logs. Private."""
