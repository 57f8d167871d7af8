"""The small process that runs gRPC for a site. It imports nothing from outside this folder, not even torch.

gRPC inside the trainer would save a copy through a pipe, and cost three things:

- A forked DataLoader worker would inherit gRPC's sockets and locks. It would keep a dead site's connections
  open and its port taken, and gRPC does not support forking a process that serves.
- A closed connection does not tell a dead site from a broken link, so neighbours would wait out the timeout
  after every crash. The sidecar outlives a killed trainer by a moment, and tells them.
- Acknowledgements would wait for the trainer's GIL, so a busy site would look like a broken link, and the
  interpreter's shutdown would race with gRPC's threads for the last messages.
"""
