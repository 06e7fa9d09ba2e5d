"""The commands. Each imports heavy libraries only when it runs, so `--help` is quick."""
