"""The `dualnn` command, for use in a checkout: python train.py problem=heat"""

from dualnn.app.cli import main

if __name__ == "__main__":
    main()
