import sys

from freshslot_agent.cli._main import main

if __name__ == "__main__":
    sys.exit(main())
