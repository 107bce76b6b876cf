"""The experiments. Each module is the command of its name, which it declares as `command`."""
