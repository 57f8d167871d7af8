"""What drives a method over the replica, with minibatches or with full gradients."""
