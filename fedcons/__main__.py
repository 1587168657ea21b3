"""`python -m fedcons`, which is how torchrun starts the command."""

from fedcons.cli.main import main

if __name__ == "__main__":
    main()
