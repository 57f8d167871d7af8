"""Moving bytes between neighbours, over gloo or inside one process."""
