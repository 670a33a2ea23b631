"""How two to five sets overlap, by joint maximum likelihood."""
