"""Run dualnn from a checkout: python train.py problem=heat."""

from dualnn_cli import main

if __name__ == "__main__":
    main()
