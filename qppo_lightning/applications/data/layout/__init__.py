"""Where a grid's header, dates and series lie."""
