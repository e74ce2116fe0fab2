"""One study for each paper. They compute through the public API alone."""
