"""OpenDSS feeders: from a script to a circuit, from that to the model, and its power flow."""
