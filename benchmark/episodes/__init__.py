"""Single episodes of any policy: as a table, as a picture, or in a step loop."""
