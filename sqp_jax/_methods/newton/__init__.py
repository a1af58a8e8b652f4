"""An interior proximal Newton method, for problems of moderate size on boxes and simplices."""
