"""What every layer uses: checked fields, types, files, HTML and progress. Nothing here knows a model or a market."""
