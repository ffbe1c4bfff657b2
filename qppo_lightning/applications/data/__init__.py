"""A user's file to a clean dated table: cells, then layout, then values, then checks."""
