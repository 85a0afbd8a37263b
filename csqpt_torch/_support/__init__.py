"""What every layer may use: errors and notices, checks of arguments, files, progress, and the machine."""
