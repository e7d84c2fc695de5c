"""What every model provides, and a folder for each. The command imports this, so it loads nothing."""
