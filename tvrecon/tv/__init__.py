"""What is solved: the task, its regulariser and data term, and the proof of a result."""
