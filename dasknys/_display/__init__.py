"""Text, HTML and progress, from titles and rows. Imports nothing of ours."""
