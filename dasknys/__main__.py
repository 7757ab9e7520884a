import sys

from dasknys._frontend.cli import main

if __name__ == "__main__":
    sys.exit(main())
