"""One module per command. Each imports its machinery late, so that `bms --help` is quick."""
