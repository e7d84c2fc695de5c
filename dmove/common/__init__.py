"""What every other folder uses: errors, messages, units, and the typed form of stored records."""
