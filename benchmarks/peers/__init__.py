"""What covjax is measured against. Nothing here imports covjax."""
