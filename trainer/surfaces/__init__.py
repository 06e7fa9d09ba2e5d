"""What all regressors share: the fitted function, and its queries, intervals and drift."""
