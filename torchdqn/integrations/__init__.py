"""AdaDQN inside other people's trainers. Each module needs its own optional package."""
