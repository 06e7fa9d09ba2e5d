"""What only reproduces the tree's paper: its greedy tree, and its three baselines."""
