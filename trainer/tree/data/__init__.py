"""From a table or an array to checked, weighted rows and the kernel's coordinates."""
