"""`python -m hrlzfs`."""

from hrlzfs._cli.main import main

if __name__ == "__main__":
    main()
