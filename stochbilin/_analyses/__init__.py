"""What each solver knows of one model, behind one interface."""
