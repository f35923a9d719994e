"""The ZMQ link between the controller and the two nodes."""
