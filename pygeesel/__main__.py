"""``python -m pygeesel`` runs the command line."""

from pygeesel.cli import main

if __name__ == "__main__":
    main(prog_name="pygeesel")
