"""What models are made of, each written once."""
