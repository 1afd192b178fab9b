"""The command ``rhd``. Until a command runs, it imports nothing heavy."""
