"""From bytes to typed columns: formats, encodings, headers, numbers and dates. Nothing here knows finance."""
