"""The experiment file, and the folder of files that it names."""
