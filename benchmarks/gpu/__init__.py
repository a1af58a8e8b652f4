"""The programmes that a GPU would run, from its own compiler. No device is needed."""
