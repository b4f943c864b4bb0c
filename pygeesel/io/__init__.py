"""Reading users' data files, and writing output safely."""
