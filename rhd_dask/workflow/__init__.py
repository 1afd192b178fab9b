"""The way of the data, for the functions and the commands: open, prepare, plan, fit, label."""
