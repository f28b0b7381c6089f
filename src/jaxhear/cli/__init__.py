"""The `jaxhear` command: a file per subcommand, each of which parses, calls and prints."""
