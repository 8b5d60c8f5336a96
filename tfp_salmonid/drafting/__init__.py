"""`salmonid init`: a first config, from a look at the files."""
