"""The mathematics: the paper's Algorithms 1 and 2, and a file or a folder for each solver."""
