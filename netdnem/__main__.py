"""``python -m netdnem``."""

from netdnem.cli import main

if __name__ == "__main__":
    main()
