"""What differs between databases. A driver is imported only once it is used."""
