"""`python -m online_sqn`."""

from online_sqn.cli import main

if __name__ == "__main__":
    main()
