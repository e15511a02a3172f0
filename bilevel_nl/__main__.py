from ._frontends.cli.main import run

run()
