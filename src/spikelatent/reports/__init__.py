"""Reports, screens of plate files and the demo: what draws on all the methods."""
