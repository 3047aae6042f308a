"""What every layer uses: errors, aliases, memory limits, workers and safe writes."""
