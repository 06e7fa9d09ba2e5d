"""Fitting the kernel that the leaves share: its shapes, categories and anisotropy."""
