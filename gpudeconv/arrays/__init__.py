"""Other libraries' arrays in and out, and the memory and hardware that they live on."""
