"""`python -m bayesme`."""

from bayesme.cli import app

if __name__ == "__main__":
    app(prog_name="bayesme")
