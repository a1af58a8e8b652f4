"""The command's exit codes."""

OK, NOT_VALID, BAD_INPUT, NOT_SOLVED, INTERRUPTED = 0, 1, 2, 3, 130

MEANINGS = """exit codes:
  0    success
  1    check found the matrix not valid
  2    bad arguments, or a file that cannot be read or written
  3    no answer: the constraints conflict, or the solver did not finish
  130  interrupted; no file is written"""
