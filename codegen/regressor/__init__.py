"""Export a regressor: approximate it by one k-d tree or a sum of them, and test the result."""
