"""The live page: a web server over campaign folders, which calls the same operations as the commands."""
