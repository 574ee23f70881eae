"""What does not change: the network, its blocks, and the devices that a site file names."""
