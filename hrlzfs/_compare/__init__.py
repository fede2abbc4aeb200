"""The `compare` command, which repeats the paper's experiment, and the plots."""
