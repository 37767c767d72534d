"""Run dualnn from a checkout: python train.py problem=heat."""

from dualnn.app.main import main

if __name__ == "__main__":
    main()
