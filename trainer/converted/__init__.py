"""Models fitted by other libraries, sampled so that a node can copy their mean and deviation."""
