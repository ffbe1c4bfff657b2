"""One run: its folder, building it, its processes, and train, resume, evaluate and act."""
