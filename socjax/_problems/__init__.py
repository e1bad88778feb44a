"""The problem classes. Each checks its inputs and reduces itself to a `Form`."""
