"""What the models of selection share: each use is one choice among a set of alternatives."""
