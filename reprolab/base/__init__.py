"""What every layer needs: files, messages, the machine. Nothing here knows of PDEs."""
