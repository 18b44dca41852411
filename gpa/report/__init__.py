"""The result as people read it: the verdict, the HTML page and the terminal summary."""
