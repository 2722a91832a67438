"""Each kind of file that users have, read into rows or into series."""
