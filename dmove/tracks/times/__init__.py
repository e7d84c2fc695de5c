"""Times as exports write them, turned into UTC. The order of day and month is deduced, and never guessed."""
