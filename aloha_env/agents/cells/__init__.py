"""Small recurrent policies that run inside the compiled loop. Evolution finds their weights."""
