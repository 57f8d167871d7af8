"""An optimizer's life on the network: connecting, waiting for the others, recovering and leaving."""
