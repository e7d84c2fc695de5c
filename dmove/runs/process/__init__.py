"""The threads and memory of a process in which tasks compute."""
