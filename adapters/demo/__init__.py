"""`ssr demo`: a broker, the simulator and the daemon in one command."""
