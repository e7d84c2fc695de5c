"""The likelihood of noisy fixes of a walk from cell to cell, with the cell as a hidden state."""
